// Prints each entry point's functions that `import` and `require` both give, as the same object.
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
const found = {}
for (const entry of process.argv.slice(2)) {
  const specifier = `passport-scoped-token/${entry}`
  const [required, imported] = [require(specifier), await import(specifier)]
  found[entry] = Object.keys(required).filter(
    (name) => typeof required[name] === 'function' && required[name] === imported[name],
  )
}
console.log(JSON.stringify(found))
