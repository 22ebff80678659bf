import type { ScopedToken } from '../cache/entry'
import { findEndpoint, type CatalogService, type EndpointFilter } from '../model/catalog'
import type { ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { copyUser, type ScopedUser } from '../model/user'
import type { Admission } from './authenticate'

/**
 * The value of `req.authInfo` after the strategy has admitted a request.
 *
 * @example
 * ```ts
 * import type { RequestHandler } from 'express'
 * import type { ScopedAuthInfo } from 'passport-scoped-token'
 *
 * declare global {
 *   namespace Express {
 *     interface AuthInfo extends ScopedAuthInfo {}
 *   }
 * }
 *
 * export const showMethods: RequestHandler = (req, res) => void res.json(req.authInfo?.methods)
 * ```
 */
export interface ScopedAuthInfo {
  /** The scoped token, for calling cloud APIs as the user. `JSON.stringify` and `console.log` leave it out. */
  readonly token: string
  /** How the user signed in, such as `['token', 'openid']`. */
  readonly methods: string[]
  /** When the IAM issued the scoped token. ISO 8601, UTC. */
  readonly issued_at: string | null
  /** When the user's password expires. ISO 8601, UTC. Null if it does not expire. */
  readonly password_expires_at: string | null
  /** The cloud's services. Empty unless the option `catalog` is on. It is frozen, because requests share it. */
  readonly catalog: readonly CatalogService[]
  /** The service that acts for the user. Present only if the option `serviceTokens` admitted an `X-Service-Token`. */
  readonly service?: ScopedUser
  /**
   * Returns the URL of a service in the catalog.
   * @throws if the catalog has no such endpoint, or if the option `catalog` is off.
   *
   * @example
   * ```ts
   * import type { ScopedAuthInfo } from 'passport-scoped-token'
   *
   * declare const authInfo: ScopedAuthInfo
   *
   * const compute = authInfo.endpoint('compute', { region: 'RegionOne' })
   * await fetch(`${compute}/servers`, { headers: { 'X-Auth-Token': authInfo.token } })
   * ```
   */
  endpoint(type: string, filter?: EndpointFilter): string
}

/** The normalized user and the auth info of an admitted request. */
export interface ScopedAuth {
  user: ScopedUser
  authInfo: ScopedAuthInfo
}

const NO_CATALOG = Object.freeze([])

/** @internal The static methods let the rest of the library read what the app must not see or change. */
export class AuthInfo implements ScopedAuthInfo {
  readonly methods: string[]
  readonly issued_at: string | null
  readonly password_expires_at: string | null
  readonly catalog: readonly CatalogService[]
  declare readonly service?: ScopedUser
  readonly #admission: Admission
  readonly #user: ScopedUser
  readonly #monitor: Monitor

  constructor(admission: Admission, monitor: Monitor) {
    const scoped = admission.scoped.value
    this.#admission = admission
    this.#user = publicUser(scoped)
    this.#user.expires_at = expiryOf(admission).text
    this.#monitor = monitor
    this.methods = scoped.methods.slice()
    this.issued_at = scoped.issuedAt
    this.password_expires_at = scoped.passwordExpiresAt
    this.catalog = scoped.catalog ? deepFreeze(scoped.catalog) : NO_CATALOG
    if (admission.service) this.service = publicUser(admission.service.scoped.value)
  }

  /** Returns the request's own copy of the normalized user, even if `verify` has replaced `req.user`. */
  static userOf(info: AuthInfo): ScopedUser {
    return info.#user
  }

  /** Returns the user as the cache has it, which the app cannot have changed. The caller must not change it either. */
  static cachedUserOf(info: AuthInfo): ScopedToken['user'] {
    return info.#admission.scoped.value.user
  }

  /** Returns the user's `expires_at`, and until when the admission holds. With a service token, that is later. */
  static expiryOf(info: AuthInfo): Expiry {
    return expiryOf(info.#admission)
  }

  /** Returns undefined if `info` comes from another strategy, whose tokens must not be sent to this one's IAM. */
  static admissionOf(info: unknown, monitor: Monitor): Admission | undefined {
    return info instanceof AuthInfo && info.#monitor === monitor ? info.#admission : undefined
  }

  /** Sends the `guard_refusal` event. Guards belong to no strategy, so they reach its listener through the request. */
  static reportRefusal(info: unknown, error: ScopedTokenError): void {
    if (info instanceof AuthInfo) info.#monitor.guardRefused(error, AuthInfo.cachedUserOf(info))
  }

  get token(): string {
    return this.#admission.scoped.value.token
  }

  endpoint(type: string, filter?: EndpointFilter): string {
    if (this.#admission.scoped.value.catalog) return findEndpoint(this.catalog, type, filter)
    throw new Error('passport-scoped-token: no catalog was requested; set the option catalog: true')
  }
}

/** @internal */
interface Expiry {
  text: string
  validUntil: number
}

/** A user who came with an ID token is admitted no longer than that token lasts. */
function expiryOf({ scoped, unscoped }: Admission): Expiry {
  return unscoped && unscoped.value.validUntil < scoped.value.validUntil
    ? { text: unscoped.value.validUntilIso, validUntil: unscoped.value.validUntil }
    : { text: scoped.value.user.expires_at, validUntil: scoped.value.validUntil }
}

/** The default type of `ScopedUser` has no system scope, so that programs without `allowSystemScope` still compile. */
function publicUser({ user }: ScopedToken): ScopedUser {
  return copyUser(user) as ScopedUser
}

function deepFreeze<T>(value: T): T {
  if (!Object.isFrozen(value)) Object.values(Object.freeze(value) as object).forEach(deepFreeze)
  return value
}
