/** Finds what typing or pasting left in a setting. The IAM would only say that there is no such project. */

import { findCharacter, QUOTE, UNSEEN } from '../files/characters'

const IN_QUOTES = new RegExp(`^${QUOTE.source}(?=.*${QUOTE.source}$)`, 's')
const LONE_QUOTE = /^["“”„](?!.*["“”])|["“”]$(?<=^[^"“”„]*.)/s
/** Some scripts need the invisible joiners, and Chinese and Japanese have a space of their own. */
const PART_OF_SCRIPT = /(?<=\P{ASCII})[\u200C\u200D](?=\P{ASCII})|(?<=\P{ASCII})\u3000|\u3000(?=\P{ASCII})/gu

/** Takes a key as a file or a variable spells it. The answer never holds the value. */
export function typoIn(key: string, value: string): string | undefined {
  const problem = problemIn(key.toLowerCase(), value.trim())
  return problem && `${problem} in ${key}`
}

function problemIn(key: string, text: string): string | undefined {
  if (/(id|url|default.domain)$/.test(key)) {
    if (/\s(#|;|\/[/*])/.test(text)) return 'a comment'
    return findCharacter(text, UNSEEN, QUOTE, key.endsWith('url') ? /[,;]$/ : /[ ,;]/)
  }
  // A name may hold spaces and quotes.
  if (/(name|regions)$/.test(key)) {
    if (/\s\/[/*]/.test(text)) return 'a comment'
    if (text !== text.normalize()) return 'an accent stored apart from its letter (not Unicode NFC)'
    return findCharacter(text.replace(PART_OF_SCRIPT, ''), UNSEEN, IN_QUOTES, LONE_QUOTE)
  }
  return findCharacter(text, IN_QUOTES)
}
