/**
 * Parses one rule into a tree. A rule is either text or a list of lists of checks.
 *
 * We throw for mistakes that oslo.policy loads, because it hides them. It treats a syntax error or an unknown rule as
 * false, and uses the last of two rules with one name. It takes a quoted or run-together check as a role's name,
 * matches nobody for `Role:` or after a comma, and compares invisible characters as they are. It fails only on a
 * request for a cycle or a path into a credential. It calls the URL of an `http:` check, follows Python for other `%`
 * forms and literals, and sets no limit on a rule's size.
 */

import { CURLY_QUOTE, findCharacter } from '../files/characters'
import { compileCheck, type Fail, type Test } from './check'

export const MAX_DEPTH = 100

export type Tree =
  | { type: 'check'; test: Test; kind?: string }
  | { type: 'rule'; name: string; fail: Fail }
  | { type: 'not'; operand: Tree }
  | { type: 'and' | 'or'; operands: Tree[] }

interface Token {
  text: string
  offset: number
}

const EVERYBODY: Tree = { type: 'check', test: () => true }
const NOBODY: Tree = { type: 'check', test: () => false }

/** Returns a function that throws an error about this place, such as `rule "a" in policy.yaml, character 7`. */
export function failAt(place: string): Fail {
  return (problem) => {
    throw new Error(`passport-scoped-token: ${place}: ${problem}`)
  }
}

/** Parses a rule, or throws an error that names it by `label`. */
export function parseRule(rule: unknown, label: string): Tree {
  if (typeof rule === 'string') return rule === '' ? EVERYBODY : parseText(rule, label)
  if (Array.isArray(rule)) return rule.length === 0 ? EVERYBODY : parseLists(rule, label)
  return failAt(label)('expected text or a list of lists; write "@" for everybody and "!" for nobody')
}

function parseText(rule: string, label: string): Tree {
  const tokens = tokenize(rule)
  let token: Token | undefined

  const failHere = (): Fail => failAt(`${label}, ${token ? `character ${token.offset + 1}` : 'at its end'}`)
  /** Returns the current token's text, and moves to the next token. */
  const advance = (): string => {
    const text = token?.text ?? ''
    token = tokens.next().value
    if (token && /^(#|\/[/*])/.test(token.text)) failHere()('a comment is inside the rule')
    return text
  }
  const take = (word: string): boolean => token?.text.toLowerCase() === word && advance() !== ''
  const series = (type: 'and' | 'or', operand: () => Tree): Tree => {
    const operands = [operand()]
    while (take(type)) operands.push(operand())
    return join(type, operands)
  }
  const expression = (depth: number): Tree => series('or', () => series('and', () => term(depth)))
  const term = (depth: number): Tree => {
    const fail = failHere()
    if (depth > MAX_DEPTH) fail(`nested more than ${MAX_DEPTH} deep`)
    if (take('not')) return { type: 'not', operand: term(depth + 1) }
    if (!take('(')) return parseCheck(advance(), fail)
    const inner = expression(depth + 1)
    return take(')') ? inner : failHere()('expected "and", "or" or ")"')
  }

  advance()
  const tree = expression(0)
  return token === undefined ? tree : failHere()('expected "and", "or" or the end of the rule')
}

/** Splits a rule at white space. As in oslo.policy, only the parentheses at either end of a word are tokens. */
function* tokenize(rule: string): Generator<Token, undefined> {
  for (const { 0: word, index } of rule.matchAll(/\P{White_Space}+/gu)) {
    let start = 0
    let end = word.length
    while (word[start] === '(') yield { text: '(', offset: index + start++ }
    while (word[end - 1] === ')') end--
    if (start < end) yield { text: word.slice(start, end), offset: index + start }
    while (end < word.length) yield { text: ')', offset: index + end++ }
  }
}

/** Parses the list form. The outer list is joined by `or`, and each inner list by `and`. */
function parseLists(rule: unknown[], label: string): Tree {
  const alternatives = Array.from(rule, (entry, outer) => {
    const checks: unknown[] = Array.isArray(entry) ? Array.from(entry) : [entry]
    const operands = checks.map((check, inner) => {
      const fail = failAt(`${label}, list ${outer + 1}, item ${inner + 1}`)
      if (typeof check === 'string' && /\s\/[/*]/.test(check)) fail('a comment is inside the rule')
      const isSingle = typeof check === 'string' && !/^\s|\s$|(^|\s)(and|or|not)\s/i.test(check)
      return isSingle ? parseCheck(check, fail) : fail('expected one check, with no operator or padding')
    })
    return operands.length === 0 ? NOBODY : join('and', operands)
  })
  return join('or', alternatives)
}

function parseCheck(text: string, fail: Fail): Tree {
  if (text === '@') return EVERYBODY
  if (text === '!') return NOBODY
  const invisible = findCharacter(text, /[\p{Cc}\p{Cf}]/u)
  if (invisible) fail(`the check holds ${invisible}`)
  // A name with a decomposed accent looks like the name in the IAM, but would never equal it.
  if (text !== text.normalize())
    fail('an accent is stored apart from its letter; save the text as Unicode NFC')

  const colon = text.indexOf(':')
  const match = text.slice(colon + 1)
  if (colon < 1 || match === '') {
    const cause = findCharacter(text, CURLY_QUOTE, /：/)
    fail(`expected a check such as role:admin, ${cause ? `not ${cause}` : 'with no space around the colon'}`)
  }
  const kind = text.slice(0, colon)
  if (kind === 'rule') return { type: 'rule', name: match, fail }
  return { type: 'check', kind, test: compileCheck(kind, match, fail) }
}

function join(type: 'and' | 'or', operands: Tree[]): Tree {
  const [first] = operands
  return first && operands.length === 1 ? first : { type, operands }
}
