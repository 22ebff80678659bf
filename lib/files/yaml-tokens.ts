/** Splits YAML into tokens as leniently as PyYAML does, and stops before the parser could fill the heap. */

import { CST, Lexer } from 'yaml'
import { describeCharacter } from './characters'
import { faultAt, positionOf, type Source } from './text'

export const MAX_NESTING = 100
export const MAX_ALIASES = 1000
export const TOO_DEEP = `too much nesting (more than ${MAX_NESTING} levels)`

/** The parser needs some 400 bytes of heap for a token, and a file of 1 MiB can hold a million. */
const MAX_TOKENS = 200_000

const OPENERS = new Set(['[', '{', '-', '?'])

/** The lexer adds these to its output. In the text, they would be mistaken for its own. */
const MARKERS = new Set<string>([CST.DOCUMENT, CST.FLOW_END, CST.SCALAR])

const CLOSED_QUOTE = /^(?:"[^"\\]*(?:\\.[^"\\]*)*"|'[^']*(?:''[^']*)*')$/s

/** The start of a value, in the text and among the tokens. */
interface Mark {
  offset: number
  index: number
  count: number
  aliases: number
}

/**
 * The lexer cuts a value in quotes or brackets off at a line that is indented too little, where PyYAML reads
 * on. A new lexer that starts at the value has no indentation to keep to, so it takes over from there.
 */
export function tokenize(source: Source): string[] {
  for (const marker of MARKERS) {
    const offset = source.text.indexOf(marker)
    if (offset !== -1) throw faultAt(source, offset, describeCharacter(marker))
  }

  const tokens: string[] = []
  let start: Mark | undefined = { offset: 0, index: 0, count: 0, aliases: 0 }
  while (start) start = lexFrom(start, source, tokens)
  return tokens
}

/** Adds tokens up to the end of the text, or gives the start of a value that was cut off. */
function lexFrom(start: Mark, source: Source, tokens: string[]): Mark | undefined {
  let { offset, count, aliases } = start
  let value = start
  let depth = 0
  tokens.length = start.index

  for (const token of new Lexer().lex(source.text.slice(start.offset))) {
    // A lexer that takes over does not start a new document.
    if (token === CST.DOCUMENT && offset === start.offset && start.index > 0) continue
    const isPlainText = tokens.at(-1) === CST.SCALAR
    const type = isPlainText ? 'scalar' : CST.tokenType(token)
    if (depth === 0) value = { offset, index: tokens.length, count, aliases }

    const isOpenQuote = type?.endsWith('quoted-scalar') === true && !CLOSED_QUOTE.test(token)
    if (isOpenQuote || type === 'flow-error-end') {
      if (value.offset > start.offset) return value
      if (isOpenQuote) throw faultAt(source, offset, 'a quote that is never closed')
      break
    }

    if (type === 'flow-seq-start' || type === 'flow-map-start') depth++
    if ((type === 'flow-seq-end' || type === 'flow-map-end') && depth > 0) depth--
    if (type === 'alias') aliases++
    if (depth > MAX_NESTING) throw faultAt(source, offset, TOO_DEEP)
    if (aliases > MAX_ALIASES) throw faultAt(source, offset, `more than ${MAX_ALIASES} aliases`)
    if (count > MAX_TOKENS) throw faultAt(source, offset, `too many items (over ${MAX_TOKENS} YAML tokens)`)

    if (!MARKERS.has(token)) {
      offset += token.length
      count += type === 'space' ? 0 : weightOf(token, tokens.at(-1) ?? '')
    }
    tokens.push(token)
  }

  if (depth === 0) return undefined
  throw faultAt(
    source,
    offset,
    `an unclosed bracket from ${positionOf(source.text, value.offset)}, still open`,
  )
}

/** A token that opens a list or a map by itself costs more. */
function weightOf(token: string, previous: string): number {
  return OPENERS.has(token) || (token === ':' && previous.trim() === '') ? 3 : 1
}
