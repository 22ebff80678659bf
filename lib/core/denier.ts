import type { Denial } from '../cache/denylist'
import { scopedTokenTag, unscopedTokensIn, userTag, type CacheEntry } from '../cache/entry'
import type { TokenCache } from '../cache/token-cache'
import type { IdTokenRef } from '../model/token'
import { hashesOf, withOtherSignature } from '../model/token-hashes'
import { Moment } from '../util/moment'

// Unconfirmed tokens may be invalid ones, which must not push real logouts out of the shared log.
const UNCONFIRMED_PUBLISHED_PER_MINUTE = 100

/** Tokens that log out and are known to be real: the IAM or the issuer has confirmed them, or the cache has. */
interface ConfirmedTokens {
  iamTokens: string[]
  /** When the IAM tokens expire, if the IAM has said so. */
  expiresAt?: number | undefined
  idToken?: IdTokenRef
  /** The cache entries of these tokens. */
  held: CacheEntry[]
}

/** Resolves to whether Redis has accepted a change. Undefined if an earlier logout had already made the change. */
export type PublishResult = Promise<boolean> | undefined

/**
 * Writes logouts to the denylist and to the shared log. Each change takes effect in this process at once. Only what
 * is new is written, so repeating a logout adds nothing.
 */
export class Denier {
  #unconfirmed = { count: 0, since: new Moment() }

  constructor(private readonly cache: TokenCache) {}

  /** Denies the tokens that log out, and all tokens that the app holds for them. */
  deny({ iamTokens, expiresAt = 0, idToken, held }: ConfirmedTokens): PublishResult {
    const values = held.map(({ value }) => value)
    const idTokens = [idToken ?? [], unscopedTokensIn(held).map((it) => it.idToken)].flat()
    // The denial must last until the token expires, but the IAM may not have told us that time. The held tokens show
    // it, because the IAM never issues a scoped token that expires before the token that was exchanged for it.
    const lastExpiry = values.reduce((latest, it) => Math.max(latest, it.expiresAt), expiresAt)
    const denials = this.#onlyNew([
      ...idTokens.map(idTokenDenial),
      ...values.flatMap((it) => (it.issuedToUs ? iamTokenDenials(it.token, it.expiresAt) : [])),
      ...iamTokens.flatMap((token) => iamTokenDenials(token, lastExpiry)),
    ])
    if (denials.length === 0) return undefined
    const signedPartHashes = new Set(idTokens.map((it) => it.signedPartHash))
    const loggedOut = [...signedPartHashes, ...iamTokens.flatMap((token) => hashesOf(token).lookup)]
    // The token that logs out may itself be a scoped token that is cached for another token.
    return this.cache.invalidate({
      tags: [...loggedOut, ...iamTokens.map(scopedTokenTag)],
      denials,
      loggedOut,
    })
  }

  /**
   * Denies a token that nobody could check. A forged JWT can have the signed part of a real one, so that part is not
   * denied. The second valid form of an ECDSA signature is denied instead.
   */
  denyUnconfirmed(token: string, expiresAt: number): PublishResult {
    const { signedPart, lookup } = hashesOf(token)
    // An earlier logout has confirmed this JWT, and its denial covers every signature.
    if (signedPart !== undefined && this.cache.denylist.hasAny([signedPart])) return undefined
    const hashes = [token, withOtherSignature(token) ?? token].map((it) => hashesOf(it).decoded)
    const denials = this.#onlyNew(
      hashes.map((hash) => ({ hash, kind: 'unconfirmed', issuedAt: 0, expiresAt })),
    )
    if (denials.length === 0) return undefined
    if (this.#unconfirmed.since.ageMs >= 60_000) this.#unconfirmed = { count: 0, since: new Moment() }
    if (++this.#unconfirmed.count <= UNCONFIRMED_PUBLISHED_PER_MINUTE) {
      return this.cache.invalidate({ tags: [...lookup, scopedTokenTag(token)], denials })
    }
    this.cache.invalidateLocally({ tags: [], denials: denials.map((it) => ({ ...it, kind: 'local' })) })
    return Promise.resolve(false)
  }

  /**
   * Invalidates all of the user's entries as a precaution. The denylist recognizes other encodings only for JWT, Fernet
   * and CMS tokens, so an entry could belong to another encoding of this token. Once that entry is invalidated, its
   * next request goes to the IAM, which refuses the token.
   *
   * This happens once per token. If the revocation failed, it happens once more after a retry succeeds.
   */
  invalidateUser(userId: string, token: string, revocation: 'done' | 'failed'): PublishResult {
    const { decoded, lookup } = hashesOf(token)
    // No entry has these tags. They only record, for all instances, that this step has been taken.
    const marks = { done: `logout:${decoded}`, failed: `failed-logout:${decoded}` }
    if (this.cache.wasInvalidated(marks.done) || this.cache.wasInvalidated(marks[revocation]))
      return undefined
    return this.cache.invalidate({ tags: [...lookup, userTag(userId), marks[revocation]], loggedOut: lookup })
  }

  /** Of several denials for one hash, keeps the last. */
  #onlyNew(denials: Denial[]): Denial[] {
    const byHash = new Map(denials.map((denial) => [denial.hash, denial]))
    return [...byHash.values()].filter((denial) => this.cache.denylist.isNew(denial))
  }
}

/**
 * Whether one of the entries shows that the IAM has accepted the token. It is not enough that the token finds an
 * entry: lookup hashes ignore punctuation, so countless invalid copies of a token find its entries too.
 */
export function provesReal(entries: readonly CacheEntry[], token: string): boolean {
  const hashes = hashesToDeny(token)
  return entries.some(({ value }) => {
    const accepted = value.kind === 'unscoped' ? hashesToDeny(value.token) : value.tags
    return hashes.every((hash) => accepted.includes(hash))
  })
}

function hashesToDeny(iamToken: string): string[] {
  const { decoded, signedPart } = hashesOf(iamToken)
  return signedPart === undefined ? [decoded] : [decoded, signedPart]
}

function iamTokenDenials(token: string, expiresAt: number): Denial[] {
  return hashesToDeny(token).map((hash) => ({ hash, kind: 'iam-token', issuedAt: 0, expiresAt }))
}

function idTokenDenial({ signedPartHash, issuedAt, expiresAt }: IdTokenRef): Denial {
  return { hash: signedPartHash, kind: 'id-token', issuedAt, expiresAt }
}
