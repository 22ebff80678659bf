import { existsSync, readFileSync } from 'node:fs'
import path from 'node:path'
import ts from 'typescript'

const root = path.resolve(__dirname, '../..')
const read = (file) => readFileSync(path.join(root, file), 'utf8')
const page = read('SECURITY.md')

const FILE = /`((?:lib|test)\/[^`]+)`/g
const FUNCTION = /`(#?\w+)` in `(lib\/[^`]+)`/g
const TEST = /`(test\/[^`]+)`: "([^"]+)"/g
const named = (pattern, text = page) => [...text.matchAll(pattern)].map((match) => match.slice(1))

/** Collects what `pick` returns for the nodes of a file, so that a name in a comment does not count. */
function collect(file, pick) {
  const found = []
  const visit = (node) => {
    found.push(pick(node))
    ts.forEachChild(node, visit)
  }
  visit(ts.createSourceFile(file, read(file), ts.ScriptTarget.Latest, true))
  return found
}

const functionName = (node) =>
  (ts.isFunctionDeclaration(node) || ts.isMethodDeclaration(node)) && node.name?.text

/** A skipped test has no title here, because it could not fail. */
const testTitle = (node) =>
  ts.isCallExpression(node) &&
  /^(test|describe)($|\.each\()/.test(node.expression.getText()) &&
  node.arguments[0]?.text

test('every file that SECURITY.md names exists', () => {
  const files = named(FILE).flat()
  expect(files).toContain('lib/core/authenticate.ts')
  expect(files.filter((file) => !existsSync(path.join(root, file)))).toEqual([])
})

test('every function that SECURITY.md names is declared in its file', () => {
  expect(named(FUNCTION).filter(([name, file]) => !collect(file, functionName).includes(name))).toEqual([])
})

test('every test that SECURITY.md names is declared in its file', () => {
  expect(named(TEST).filter(([file, title]) => !collect(file, testTitle).includes(title))).toEqual([])
})

test('every guarantee in SECURITY.md names a function and a test', () => {
  const section = page.split(/^## /m).find((text) => text.startsWith('Guarantees'))
  const rows = section.split('\n').filter((line) => /^\| (?!Guarantee |-)/.test(line))
  expect(rows).not.toEqual([])
  expect(rows.filter((row) => named(FUNCTION, row).length !== 1 || named(TEST, row).length !== 1)).toEqual([])
})
