import { configError, textIn, type Settings } from './settings'
import { YES } from './tls'
import { typoIn } from './typos'

export type Environment = Readonly<Record<string, string | undefined>>

const ORIGIN = 'the environment'

/** What else in an entry answers the same question as a setting, or a more exact one. */
const OVERRULED_BY = new Map([
  ['project', ['tenant']],
  ['tenant', ['project']],
  ['domain', ['project_domain']],
  ['default_domain', ['project_domain', 'domain']],
])

/** The `openstack` command has no variables for these. */
const NEVER_FILLED = ['verify', 'insecure']

/** Undoes what an env file leaves behind: a byte-order mark or a space at the name, and quotes around the value. */
export function variable(env: Environment, name: string): string | undefined {
  const key = name in env ? name : (Object.keys(env).find((other) => other.trim() === name) ?? name)
  const value = textIn(env, key, ORIGIN)?.replace(/^(["'])(.*)\1$/s, '$2') ?? ''
  const typo = leftoverIn(name, value) ?? typoIn(name, value)
  if (typo) throw configError(ORIGIN, `there is ${typo}`)
  return value.trim() || undefined
}

function leftoverIn(name: string, value: string): string | undefined {
  if (value.includes('\uFFFD')) return `a byte that is not UTF-8 in ${name}`
  return name.endsWith('_NAME') && /\s#\s/.test(value) ? `a comment in ${name}` : undefined
}

export function settingsFromVariables(env: Environment): Settings {
  const spell = (key: string): string => `OS_${key.toUpperCase()}`
  return { origin: ORIGIN, get: (key) => variable(env, spell(key)), spell }
}

/** An id wins over a name, so filling key by key would let a leftover OS_PROJECT_ID replace the entry's project. */
export function filledFromVariables(entry: Settings, env: Environment): Settings {
  const variables = settingsFromVariables(env)
  const entryHas = (stem: string): boolean =>
    [`${stem}_id`, `${stem}_name`, ...(stem === 'default_domain' ? [stem] : [])].some(
      (key) => entry.get(key) !== undefined,
    )

  function filler(key: string): string | undefined {
    const stem = key.replace(/_(id|name)$/, '')
    if (NEVER_FILLED.includes(key)) return undefined
    // An entry can also name its CA in `verify`.
    if (key === 'cacert' && !YES.test(entry.get('verify') ?? 'true')) return undefined
    return [stem, ...(OVERRULED_BY.get(stem) ?? [])].some(entryHas) ? undefined : variables.get(key)
  }
  return { ...entry, get: (key) => entry.get(key) ?? filler(key) }
}
