/** Turns one `kind:match` into a function. */

import type { Fields } from '../model/checks'
import { ID_CREDENTIALS, pythonText, rolesOf, targetReader, UNUSABLE, type Reading } from './values'

/** Undefined means "cannot tell". It stays so under `not`, and only true admits. */
export type Verdict = boolean | undefined
export type Test = (user: Fields, target: Fields) => Verdict

/** Throws a load error that names the rule and the place. */
export type Fail = (problem: string) => never

type Comparison = (user: Fields, wanted: string) => Verdict

export function compileCheck(kind: string, match: string, fail: Fail): Test {
  if (kind === 'http' || kind === 'https') fail('http: and https: checks are not supported')
  if (/^(['"]).*\1$/.test(match)) fail('quotes after the colon would be compared too; remove them')
  // Both would match nobody, and so everybody under `not`.
  if (kind !== 'role' && /^(role|rule)$/i.test(kind)) fail('write role: and rule: in lower case')
  if (match.endsWith(',')) fail('a comma would be compared too; join checks with "and" or "or"')

  const literal = literalText(kind)
  const compare: Comparison = literal === undefined ? credential(kind, fail) : (_, text) => text === literal
  // Null reads as None beside a literal only, or a user with the id "None" would own all that has no owner.
  const render = compileTemplate(match, literal === undefined ? undefined : 'None', fail)

  return (user, target) => {
    const wanted = render(target)
    if (wanted === UNUSABLE) return undefined
    return wanted === undefined ? false : compare(user, wanted)
  }
}

function literalText(kind: string): string | undefined {
  if (/^('[^'\\]*'|"[^"\\]*")$/.test(kind)) return kind.slice(1, -1)
  return ['True', 'False', 'None', pythonText(Number(kind))].includes(kind) ? kind : undefined
}

function credential(kind: string, fail: Fail): Comparison {
  if (kind === 'roles') return (user, wanted) => rolesOf(user)?.includes(wanted)
  if (kind === 'role') {
    return (user, wanted) => {
      const name = wanted.toLowerCase()
      return rolesOf(user)?.some((role) => role.toLowerCase() === name)
    }
  }

  const read = ID_CREDENTIALS.get(kind)
  if (read) {
    return (user, wanted) => {
      const id = read(user)
      return id === UNUSABLE ? undefined : id === wanted
    }
  }

  if (!/^[A-Za-z_][\w.-]*$/.test(kind)) {
    fail('expected a credential, a plain number or text in straight quotes before the colon')
  }
  const [head = ''] = kind.split('.')
  if (head === 'roles' || ID_CREDENTIALS.has(head)) fail(`${head} has no fields`)
  // Stock policies name credentials that no user has here, such as is_admin and system_scope.
  return () => false
}

function compileTemplate(match: string, forNull: Reading, fail: Fail): (target: Fields) => Reading {
  // Splitting on a group puts the placeholders at the odd places.
  const parts = match.split(/(%%|%\([^()]+\)s)/).map((part, index): ((target: Fields) => Reading) => {
    if (index % 2 === 0) {
      if (part.includes('%')) fail('write a placeholder as %(key)s, and a percent sign as %%')
      if (/[()]/.test(part)) fail('a parenthesis is inside a check; put spaces around "and" and "or"')
      return () => part
    }
    if (part === '%%') return () => '%'
    const read = targetReader(part.slice(2, -2))
    return (target) => {
      const value = read(target)
      if (value === undefined) return undefined
      return value === null ? forNull : pythonText(value)
    }
  })

  return (target) => {
    let text = ''
    for (const part of parts) {
      const reading = part(target)
      if (typeof reading !== 'string') return reading
      text += reading
    }
    return text
  }
}
