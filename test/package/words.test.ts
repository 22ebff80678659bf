import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { pagesIn, proseOf } from './links'

const root = path.resolve(__dirname, '../..')

/** Counts the words of a page. A word has a letter or a digit. Code blocks and link targets do not count. */
function wordsIn(file) {
  return proseOf(file)
    .replace(/\]\([^)\s]*\)/g, ']')
    .split(/\s+/)
    .filter((word) => /[\p{L}\p{N}]/u.test(word)).length
}

/** Counts the words of the README and of all pages below a folder. */
function wordsWithReadme(folder) {
  const pages = pagesIn(path.join(root, folder)).map((page) => path.join(folder, page))
  expect(pages).not.toEqual([])
  return ['README.md', ...pages].reduce((sum, page) => sum + wordsIn(path.join(root, page)), 0)
}

test('markup, link targets and code blocks do not count as words', () => {
  const folder = mkdtempSync(path.join(tmpdir(), 'scoped-token-words-'))
  const file = path.join(folder, 'page.md')
  const lines = [
    '# One',
    '- Two [three four](a.md#b), `five`. [](c.md)',
    '```ts',
    'not counted',
    '```',
    '| 6 | 七 |',
    '| --- | --- |',
  ]
  try {
    writeFileSync(file, lines.join('\n'))
    expect(wordsIn(file)).toBe(7)
  } finally {
    rmSync(folder, { recursive: true })
  }
})

test('the README and the guides have at most 7,000 words', () => {
  expect(wordsWithReadme('docs/guides')).toBeLessThanOrEqual(7000)
})

test('the whole manual has at most 22,000 words', () => {
  expect(wordsWithReadme('docs')).toBeLessThanOrEqual(22_000)
})
