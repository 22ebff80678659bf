const library = require('passport-scoped-token')

const early = Object.keys(require.cache).filter((file) =>
  /[/\\](jose|redis|yaml|testing|policy|websso)[/\\]/.test(file),
)
require('./exchange.cjs')(library, require('passport-scoped-token/testing'), true).then((name) =>
  console.log(name, early),
)
