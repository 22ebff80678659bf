import type { Scope } from './scope'
import { digest } from './token'

/** What a route asks for. For a fixed scope it is made once, with the route. */
export interface ScopeRequest {
  scope: Scope | 'from-token'
  allowDelegated: boolean
  /** How old a cached verdict may be. */
  maxAgeMs: number
  /** Its part of the cache key. */
  hash: string
}

export function scopeRequest(
  scope: Scope | 'from-token',
  allowDelegated: boolean,
  maxAgeMs: number,
): ScopeRequest {
  return { scope, allowDelegated, maxAgeMs, hash: digest(JSON.stringify([scope, allowDelegated])) }
}
