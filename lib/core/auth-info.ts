import { findEndpoint, type CatalogService, type EndpointFilter } from '../model/catalog'
import type { ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { copyUser, type ScopedUser } from '../model/user'
import type { Admission } from './authenticate'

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
  readonly #admission: Admission
  readonly #user: ScopedUser
  readonly #monitor: Monitor

  constructor(admission: Admission, monitor: Monitor) {
    const verdict = admission.verdict.value
    const unscoped = admission.unscoped?.value
    this.#admission = admission
    this.#user = copyUser(verdict.user)
    // A user who came with an ID token does not outlast it.
    if (unscoped && unscoped.validUntil < verdict.validUntil) this.#user.expires_at = unscoped.validUntilIso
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

  /** Undefined unless `info` comes from the strategy that has this monitor: another cloud must not get the token. */
  static admissionOf(info: unknown, monitor: Monitor): Admission | undefined {
    return info instanceof AuthInfo && info.#monitor === monitor ? info.#admission : undefined
  }

  /** Guards stand alone, so the request's auth info is their only way to the strategy's listener. */
  static reportRefusal(info: unknown, error: ScopedTokenError): void {
    if (info instanceof AuthInfo) info.#monitor.guardRefused(error, info.#admission.verdict.value.user)
  }

  get token(): string {
    return this.#admission.verdict.value.token
  }

  endpoint(type: string, filter?: EndpointFilter): string {
    if (this.#admission.verdict.value.catalog) return findEndpoint(this.catalog, type, filter)
    throw new Error('passport-scoped-token: no catalog was requested; set the option catalog: true')
  }
}

function deepFreeze<T>(value: T): T {
  if (!Object.isFrozen(value)) Object.values(Object.freeze(value) as object).forEach(deepFreeze)
  return value
}
