import {
  isMap,
  isScalar,
  LineCounter,
  parseDocument,
  visit,
  type Document,
  type ErrorCode,
  type Node,
} from 'yaml'
import { isRecord, type Fields } from '../model/checks'
import { fileError, readText } from './text'

const MAX_ALIASES = 1000

/** The parser's own messages quote the file, so only its codes are used. */
const PROBLEMS: Partial<Record<ErrorCode, string>> = {
  BAD_DQ_ESCAPE: 'a bad backslash escape in double quotes',
  BAD_INDENT: 'wrong indentation, or an unclosed bracket',
  BAD_SCALAR_START: 'a value that needs quotes because of its first character',
  BLOCK_AS_IMPLICIT_KEY: 'wrong indentation, or a value with ": " that needs quotes',
  MISSING_CHAR: 'a missing quote, comma, colon or space',
  MULTILINE_IMPLICIT_KEY: 'wrong indentation, or a key without ": "',
  MULTIPLE_DOCS: 'a second document',
  NON_STRING_KEY: 'a key that is not text',
  RESOURCE_EXHAUSTION: 'too much nesting',
  TAB_AS_INDENT: 'a tab as indentation',
}

interface Fault {
  offset: number
  problem: string
}

/**
 * Reads a YAML or JSON file that holds a map, or nothing. Every scalar but null stays the text that was
 * written, so that an id such as 0123 or 12e45 does not turn into a number.
 */
export function readYamlMap(path: string): Fields {
  const lineCounter = new LineCounter()
  const document = parseDocument(readText(path), {
    schema: 'failsafe',
    customTags: ['null'],
    merge: true,
    stringKeys: true,
    // The parser's check takes quadratic time; `hiddenFault` does it instead.
    uniqueKeys: false,
    prettyErrors: false,
    lineCounter,
  })

  const fault = syntaxFault(document) ?? hiddenFault(document)
  if (fault) {
    const { line, col } = lineCounter.linePos(fault.offset)
    throw fileError(path, `has ${fault.problem} at line ${line}, column ${col}`)
  }

  let content: unknown
  try {
    content = document.toJS({ maxAliasCount: MAX_ALIASES }) ?? {}
  } catch {
    throw fileError(path, `has aliases that expand more than ${MAX_ALIASES} times, or a "<<" without a map`)
  }
  if (!isRecord(content)) throw fileError(path, 'must hold a map of "name: value" entries')
  return content
}

function syntaxFault({ errors: [error] }: Document): Fault | undefined {
  return error && { offset: error.pos[0], problem: PROBLEMS[error.code] ?? 'a YAML or JSON syntax error' }
}

/** Finds what the parser would let pass, or report without a place. */
function hiddenFault(document: Document): Fault | undefined {
  let fault: Fault | undefined
  const found = ({ range }: Node, problem: string): void => {
    fault ??= { offset: range?.[0] ?? 0, problem }
  }
  const anchors = new Set<string>()
  let aliases = 0

  visit(document, {
    Alias(_, alias) {
      if (!anchors.has(alias.source)) found(alias, 'an alias without an anchor, or a "*" that needs quotes')
      if (++aliases > MAX_ALIASES) found(alias, `more than ${MAX_ALIASES} aliases`)
    },
    Value(_, node) {
      if (node.anchor) anchors.add(node.anchor)
      // A bare ! is a tag on an empty value: the rule for nobody would read as the rule for everybody.
      if (node.tag && node.tag !== 'tag:yaml.org,2002:str') found(node, 'a "!" that needs quotes')
      if (!isMap(node)) return
      const seen = new Set<unknown>()
      for (const key of node.items.map((item) => item.key).filter(isScalar)) {
        if (seen.has(key.value) && key.value !== '<<') found(key, 'a repeated key')
        seen.add(key.value)
      }
    },
  })
  return fault
}
