import { readFileSync } from 'node:fs'
import path from 'node:path'
import ts from 'typescript'

/**
 * Runs the first sample under a heading of a page in docs/, and returns its exports. `declared` supplies the values
 * that the sample only declares, and `modules` replaces some of its imports.
 */
export function runRecipe(page, heading, declared = {}, modules = {}) {
  const text = readFileSync(path.join(__dirname, '../../docs', page), 'utf8')
  const section = text.split(/^## /m).find((it) => it.startsWith(`${heading}\n`))
  const code = /^```ts\n([^]*?)^```/m.exec(section ?? '')?.[1]
  if (!code) throw new Error(`${page} has no sample under "${heading}"`)
  const { outputText } = ts.transpileModule(code, {
    compilerOptions: {
      module: ts.ModuleKind.CommonJS,
      target: ts.ScriptTarget.ES2023,
      experimentalDecorators: true,
    },
  })
  const exports = {}
  const load = (name) => modules[name] ?? jest.requireActual(name)
  new Function('exports', 'require', ...Object.keys(declared), outputText)(
    exports,
    load,
    ...Object.values(declared),
  )
  return exports as Record<string, never>
}
