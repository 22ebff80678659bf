import type { CatalogService } from '../model/catalog'
import type { ScopedUser } from '../model/user'

/** What the cache keeps. These shapes go to Redis as they are: changing one takes a new format version. */

interface Holding {
  token: string
  /** False when `token` is the caller's own, and was only validated. */
  issuedToUs: boolean
  /** When `token` expires. Until then it is worth keeping, so that a logout can revoke it. */
  expiresAt: number
  /** When it stops admitting anyone. */
  validUntil: number
  /** The fingerprints under which a logout finds it. */
  families: string[]
  /** A notice that names any of these ends it. */
  tags: string[]
}

/** An admission to one scope, with the scoped token. */
export interface Verdict extends Holding {
  kind: 'verdict'
  user: ScopedUser
  methods: string[]
  issuedAt: string | null
  passwordExpiresAt: string | null
  /** Null when none was requested. */
  catalog: CatalogService[] | null
}

/** The unscoped token that an ID token was traded for. */
export interface Trade extends Holding {
  kind: 'trade'
  tokenHash: string
  /** `validUntil` in ISO 8601, made once for all requests. */
  validUntilIso: string
  idToken: IdTokenRef
}

export type Held = Verdict | Trade

export interface IdTokenRef {
  /** A hash of the signed part, since one signature has several spellings. */
  family: string
  issuedAt: number
  expiresAt: number
}

/** Word that entries must no longer be trusted. */
export interface Notice {
  tags: string[]
  /** Families that logged out, whose tokens are to be revoked. */
  loggedOut?: string[]
  /** ID tokens that must not sign in again. */
  banned?: IdTokenRef[]
}
