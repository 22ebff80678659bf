/* global expect, test */
const exchange = require('./exchange.cjs')

test('an exchange', async () => {
  const parts = [require('passport-scoped-token'), require('passport-scoped-token/testing')]
  expect(await exchange(...parts, process.env.WITH_ID_TOKEN)).toBe('alice')
})
