/** Turns a YAML or JSON file, or one part of it, into plain values. */

import { isDeepStrictEqual } from 'node:util'
import { isMap, isNode, isScalar, type Node, type Pair, type YAMLMap } from 'yaml'
import type { Fields } from '../util/checks'
import { FALSE_COLON, findCharacter, QUOTE_AT_AN_END, UNSEEN } from './characters'
import { fileError, type Fault } from './text'
import { YamlNodes, type Entry, type KeyForm } from './yaml-nodes'
import { FOREIGN_COMMENT, hiddenCauseAt, parseYaml } from './yaml-syntax'
import { RETYPE } from './yaml-tokens'

/** PyYAML accepts these tags, and writes some passwords as binary. No setting that the library reads has one. */
const UNREAD_TAG = /^tag:yaml\.org,2002:(?:binary|set|omap|pairs)$/
const FALSE_SEPARATOR = new RegExp(`${FALSE_COLON.source}(?=\\s)`)
const WRITE_ENTRIES = 'write each entry as "name: value"'

/** Replaces a faulty value in the result. `clear` throws its error, so a value that nobody reads does no harm. */
class Unclear {
  constructor(readonly error: () => Error) {}
}

/** What the reader needs to know about one kind of file. */
interface FileKind {
  /** Returns the name under which a key appears in the result. */
  formOf: KeyForm
  /** Returns what is wrong with the text under a key, if anything. */
  checkText?: (key: string, text: string) => Fault | undefined
  /**
   * Tells whether a key is a setting, which belongs inside the map that is read and never beside it.
   * `innerKeys` are the keys of its value, if that is a map.
   */
  isSetting?: (key: string, innerKeys: string[] | undefined) => boolean
}

/** One step of the way to a map: the key to follow, and how keys are compared with it. */
export type Step = [key: string, formOf: KeyForm]

/**
 * Reads the map that `steps` lead to, or returns undefined if there is none. Pass each value through `clear`
 * before using it. Faults elsewhere in the file are ignored, unless they break its structure.
 */
export function readYamlMap(
  path: string,
  steps: Step[] = [],
  kind: FileKind = { formOf: (name) => name },
): Fields | undefined {
  const nodes = new YamlNodes(parseYaml(path))
  return new Reader(nodes, kind).mapAt(nodes.yaml.document.contents, steps, undefined, [])
}

/** Returns a value from `readYamlMap`, or throws the error that explains why it cannot be used. */
export function clear<T>(value: T | Unclear): T {
  if (value instanceof Unclear) throw value.error()
  return value
}

class Reader {
  constructor(
    private readonly nodes: YamlNodes,
    private readonly kind: FileKind,
  ) {}

  /** `name` is the key of `item`. `following` holds the entries that come after `item` in the outer maps. */
  mapAt(item: unknown, steps: Step[], name: string | undefined, following: Pair[]): Fields | undefined {
    const [step, ...rest] = steps
    if (!step) this.#checkIndentation(following)
    const node = this.nodes.open(item, 0)
    if (!node || (isScalar(node) && node.value === null)) return step ? undefined : {}
    if (!isMap(node)) throw this.#notAMap(node, name)
    if (!step) return this.#fields(node, 0)

    const [key, formOf] = step
    const wanted = formOf(key)
    const entries = this.nodes.entries(node, 0, formOf)
    for (const [other, entry] of entries) {
      // This may be the wanted key with a stray character, or a line of its value indented with unusual spaces.
      const mayBelong = other !== wanted && (other.includes(wanted) || /^[\s\p{Cf}]/u.test(entry.name))
      if (mayBelong) this.#checkKey(entry, node)
    }
    const entry = entries.get(wanted)
    if (!entry) return undefined
    const read = ({ key: keyNode, value }: Entry): Fields | undefined => {
      const index = node.items.findIndex((pair) => pair.key === keyNode)
      return this.mapAt(value, rest, key, index === -1 ? [] : [...node.items.slice(index + 1), ...following])
    }
    return clear(this.#agreed(entry, read))
  }

  /** A setting that is indented too little is valid YAML. It lands after the map that it was meant for. */
  #checkIndentation(following: Pair[]): void {
    const formOf = (key: unknown): string => this.kind.formOf(isScalar(key) ? (key.source ?? '') : '')
    for (const { key, value } of following) {
      if (!isScalar(key) || (isScalar(value) && value.value === null)) continue
      const innerKeys = isMap(value) ? value.items.map((pair) => formOf(pair.key)) : undefined
      if (this.kind.isSetting?.(formOf(key), innerKeys)) {
        const problem = `${formOf(key)} outside the entry above it`
        throw this.nodes.errorAt(key, [problem, 'indent it like the other settings of that entry'])
      }
      // Another entry starts here, so later settings would belong to that one.
      if (innerKeys) return
    }
  }

  #notAMap(node: Node, name: string | undefined): Error {
    const { yaml } = this.nodes
    const cause = isScalar(node) ? hiddenCauseAt(yaml, node.range?.[0] ?? 0) : undefined
    if (name === undefined && !cause)
      return fileError(
        yaml.path,
        'must hold a map of "name: value" entries',
        'check that it is the right file',
      )
    const [found, advice] = cause ?? ['text or a list', WRITE_ENTRIES]
    const place = name === undefined ? 'the file must hold a map' : `${name} must be a map`
    return this.nodes.errorAt(node, [`${found} where ${place},`, advice])
  }

  #value(item: unknown, name: string, depth: number): unknown {
    if (isNode(item) && UNREAD_TAG.test(item.tag ?? '')) {
      return new Unclear(() => this.nodes.errorAt(item, ['a tag where text is expected', 'write plain text']))
    }
    const node = this.nodes.open(item, depth)
    if (!node) return null
    if (isMap(node)) return this.#fields(node, depth)
    if (!isScalar(node)) return node.items.map((inner) => this.#value(inner, name, depth + 1))
    if (node.value === null) return null
    const text = node.source ?? ''
    const fault = this.kind.checkText?.(name, text)
    return fault === undefined ? text : new Unclear(() => this.nodes.errorAt(node, fault))
  }

  #fields(map: YAMLMap, depth: number): Fields {
    const entries = this.nodes.entries(map, depth, this.kind.formOf)
    const fields = Array.from(entries, ([name, entry]): [string, unknown] => {
      this.#checkKey(entry, map)
      return [name, this.#agreed(entry, ({ value }) => this.#value(value, name, depth + 1))]
    })
    return Object.fromEntries(fields)
  }

  /** Throws if a key differs from what a reader of the file sees, because its value would be ignored. */
  #checkKey({ key, name, value }: Entry, map: YAMLMap): void {
    if (isScalar(key) && key.type === 'PLAIN') {
      // Outside brackets, `// name: value` is only an unknown key, so it works as the comment that it was meant to be.
      if (name.startsWith('/*') || (map.flow && name.startsWith('//')))
        throw this.nodes.errorAt(key, FOREIGN_COMMENT)
      const colon = findCharacter(name, value === null ? FALSE_COLON : FALSE_SEPARATOR)
      if (colon) throw this.nodes.errorAt(key, [`${colon} in place of ": "`, WRITE_ENTRIES])
      if (value === null && /[:=]/.test(name))
        throw this.nodes.errorAt(key, ['a key without ": "', WRITE_ENTRIES])
    }
    const character = findCharacter(name, UNSEEN, QUOTE_AT_AN_END)
    if (character) throw this.nodes.errorAt(key, [`${character} in a key`, RETYPE])
  }

  /**
   * Reads an entry whose key may be repeated, as it is when two files are joined. The values must be equal.
   * A repetition for which `read` returns undefined lacks the wanted map, and is ignored.
   */
  #agreed<T>(entry: Entry, read: (entry: Entry) => T): T | Unclear {
    let value = read(entry)
    for (let earlier = entry.repeats; earlier; earlier = earlier.repeats) {
      const other = read(earlier)
      if (value === undefined) value = other
      if (other === undefined || isDeepStrictEqual(other, value)) continue
      return new Unclear(() =>
        this.nodes.errorAt(entry.key, ['a repeated key', 'keep only one of the values']),
      )
    }
    return value
  }
}
