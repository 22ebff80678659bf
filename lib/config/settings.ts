import type { Fields } from '../model/checks'

export type Environment = Readonly<Record<string, string | undefined>>

/** One cloud's settings, from variables or from files. Only what is asked for by name is ever taken. */
export interface Settings {
  /** Names the source in errors. */
  origin: string
  /** Takes a key as clouds.yaml spells it. An empty value counts as none. */
  get(key: string): string | undefined
  /** The key as the operator would write it in this source. */
  spell(key: string): string
}

export function configError(origin: string, problem: string): Error {
  return new Error(`passport-scoped-token: ${origin}: ${problem}`)
}

/** Trims, because an openrc file with CRLF line ends leaves a CR on every value. */
export function textIn(fields: Fields, key: string, origin: string): string | undefined {
  const value = fields[key] ?? ''
  if (typeof value !== 'string') throw configError(origin, `${key} must be text`)
  return value.trim() || undefined
}

export function variable(env: Environment, name: string): string | undefined {
  return textIn(env, name, 'the environment')
}

export function settingsFromVariables(env: Environment): Settings {
  const spell = (key: string): string => `OS_${key.toUpperCase()}`
  return { origin: 'the environment', get: (key) => variable(env, spell(key)), spell }
}
