/** Characters that come in by pasting from a web page or a word processor, and are hard to see. */

export const CURLY_QUOTE = /[‘-‟«»＂]/
export const QUOTE = /["'‘-‟«»＂]/

/** A name may end in an apostrophe. */
export const QUOTE_AT_AN_END = new RegExp(`^${QUOTE.source}|(?!['’])${QUOTE.source}$`)

/** Every control, format and space character but the ordinary space. */
export const UNSEEN = /(?! )[\p{Cc}\p{Cf}\p{Z}]/u

const KINDS: [RegExp, string][] = [
  [CURLY_QUOTE, 'a curly quote'],
  [QUOTE, 'a stray quote'],
  [/[\u00A0\u2007\u202F]/, 'a no-break space'],
  [/\p{M}/u, 'an accent stored apart from its letter'],
  [/\n/, 'a line break'],
  [/ /, 'a space'],
  [/\p{Z}/u, 'an unusual space'],
  [UNSEEN, 'an invisible character'],
]

/** Gives, for example, `a no-break space (U+00A0)`. */
export function describeCharacter(character: string): string {
  const kind = KINDS.find(([pattern]) => pattern.test(character))?.[1] ?? 'a stray character'
  const code = (character.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, '0')
  return `${kind} (U+${code})`
}

/** Describes the first match of the first pattern that has one. */
export function findCharacter(text: string, ...patterns: RegExp[]): string | undefined {
  const found = patterns.map((pattern) => pattern.exec(text)?.[0]).find((match) => match !== undefined)
  return found && describeCharacter(found)
}
