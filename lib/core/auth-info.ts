import type { Verdict } from '../cache/holding'
import { findEndpoint, type CatalogService, type EndpointFilter } from '../model/catalog'
import type { ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { copyUser, type ScopedUser } from '../model/user'

/** What `req.authInfo` holds. */
export interface ScopedAuthInfo {
  /** The scoped token, for calling cloud APIs as the user. Hidden from `JSON.stringify` and `console.log`. */
  readonly token: string
  readonly methods: string[]
  /** ISO 8601, UTC. */
  readonly issued_at: string | null
  /** ISO 8601, UTC; null when unlimited. */
  readonly password_expires_at: string | null
  /** Empty unless the option `catalog` is on. Requests share it, so it is frozen. */
  readonly catalog: readonly CatalogService[]
  /** The URL of a service. Throws when the catalog has none, or when the option `catalog` is off. */
  endpoint(type: string, filter?: EndpointFilter): string
}

/** The user and auth info of one successful exchange. */
export interface ScopedAuth {
  user: ScopedUser
  authInfo: ScopedAuthInfo
}

const NO_CATALOG = Object.freeze([])

/** @internal */
export class AuthInfo implements ScopedAuthInfo {
  readonly methods: string[]
  readonly issued_at: string | null
  readonly password_expires_at: string | null
  readonly catalog: readonly CatalogService[]
  readonly #verdict: Verdict
  readonly #user: ScopedUser
  readonly #monitor: Monitor

  constructor(verdict: Verdict, expiresAt: string, monitor: Monitor) {
    this.#verdict = verdict
    this.#user = copyUser(verdict.user)
    this.#user.expires_at = expiresAt
    this.#monitor = monitor
    this.methods = verdict.methods.slice()
    this.issued_at = verdict.issuedAt
    this.password_expires_at = verdict.passwordExpiresAt
    this.catalog = verdict.catalog ? deepFreeze(verdict.catalog) : NO_CATALOG
  }

  /** This request's own copy of the normalized user, whatever `verify` makes of it. */
  static userOf(info: AuthInfo): ScopedUser {
    return info.#user
  }

  /** Guards stand alone, so the request's auth info is their only way to the strategy's listener. */
  static reportRefusal(info: unknown, error: ScopedTokenError): void {
    if (info instanceof AuthInfo) info.#monitor.guardRefused(error, info.#verdict.user)
  }

  get token(): string {
    return this.#verdict.token
  }

  endpoint(type: string, filter?: EndpointFilter): string {
    if (this.#verdict.catalog) return findEndpoint(this.catalog, type, filter)
    throw new Error('passport-scoped-token: no catalog was requested; set the option catalog: true')
  }
}

function deepFreeze<T>(value: T): T {
  if (!Object.isFrozen(value)) Object.values(Object.freeze(value) as object).forEach(deepFreeze)
  return value
}
