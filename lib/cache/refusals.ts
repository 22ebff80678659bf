import { isRefusal, TokenTooLong, UserRefusal, type ScopedTokenError } from '../model/errors'
import { BoundedMap } from '../util/bounded-map'
import { Moment, monotonicNow } from '../util/moment'
import { userTag } from './entry'
import { freshMs, type Load } from './load'
import type { TokenCache } from './token-cache'

const REMEMBER_MS = 5000
const MAX_REMEMBERED = 10_000

/** An IAM call in progress. `since` is when it began, or `-Infinity` if its result must count as invalid. */
interface PendingCall {
  key: string
  since: number
}

/**
 * Handles the refusals of the IAM. It remembers each one briefly, to spare the IAM a client's retries, and it
 * invalidates what was cached or requested earlier for the same token.
 */
export class Refusals {
  // Refusals are kept apart from the cache entries, so that a flood of invalid tokens cannot evict a user.
  readonly #recent = new BoundedMap<{ error: ScopedTokenError; at: Moment; since: number }>(MAX_REMEMBERED)
  readonly #pendingByLookupHash = new Map<string, Set<PendingCall>>()

  constructor(
    private readonly cache: TokenCache,
    private readonly rulesHash: string,
  ) {}

  /**
   * Returns the tag that only this key's entry has. It includes the hash of the rules, because apps with other rules
   * can share the log, and a stricter app's refusal must not invalidate our entry.
   */
  tagOf(key: string): string {
    return this.rulesHash + key
  }

  /** Throws the refusal that this load has recently got, if there is one. */
  rethrowRecent(load: Load): void {
    const refusal = this.#recent.get(load.tokenKey) ?? this.#recent.get(load.key)
    if (!refusal || refusal.at.ageMs >= freshMs(load)) return
    const { error, since } = refusal
    // After `invalidateUser`, the user may have a role that the IAM's response did not reflect.
    if (error instanceof UserRefusal && this.cache.wasInvalidated(userTag(error.user.id), since)) return
    throw error
  }

  forget({ key, tokenKey }: Load): void {
    this.#recent.delete(key)
    this.#recent.delete(tokenKey)
  }

  /**
   * Records that the IAM refused the load, or failed on its token. A 403 concerns only the load's scope.
   * @param since The monotonic time at which the IAM call began.
   */
  async record(load: Load, error: ScopedTokenError, since: number): Promise<void> {
    const extent = error.status === 403 ? 'scope' : 'token'
    if (isRefusal(error) && load.lifetime.ttlMs > 0) {
      // A token that is too long to validate can still be exchanged for another scope.
      const key = extent === 'scope' || error instanceof TokenTooLong ? load.key : load.tokenKey
      // A stack trace keeps the request's variables in memory, so it is dropped. The app gets a copy of the error.
      error.stack = error.message
      this.#recent.set(key, { error, at: new Moment(), since }, REMEMBER_MS)
    }
    this.invalidatePending(load.lookupHash, extent === 'scope' ? load.key : undefined)
    await this.invalidate(load, extent)
  }

  /**
   * Invalidates the entry of the load's scope, or all entries of its token. Nothing is published unless such an
   * entry exists, so invalid tokens cannot fill the shared log.
   */
  async invalidate({ key, lookupHash, acceptsExpired }: Load, extent: 'scope' | 'token'): Promise<void> {
    const entries = extent === 'scope' ? this.cache.entriesUnder(key) : this.cache.entriesOf(lookupHash)
    for await (const entry of entries) {
      // The IAM refuses an expired token without a service token. Its entries with a service token must stay valid.
      const isAffected = acceptsExpired || Date.now() < entry.value.expiresAt
      if (!isAffected || this.cache.stateOf(entry) === 'invalid') continue
      await this.cache.invalidate({ tags: [extent === 'scope' ? this.tagOf(key) : lookupHash] })
      return
    }
  }

  /**
   * Invalidates the results of the token's IAM calls that are in progress, for one key or for all. Responses can
   * arrive out of order, and an earlier success must not undo a later refusal.
   */
  invalidatePending(lookupHash: string, key?: string): void {
    for (const call of this.#pendingByLookupHash.get(lookupHash) ?? []) {
      if (key === undefined || call.key === key) call.since = -Infinity
    }
  }

  /** Runs a load's IAM call and tracks it for `invalidatePending`. Returns its result and the entry's `since`. */
  async watch<T>({ key, lookupHash }: Load, callIam: () => Promise<T>): Promise<{ value: T; since: number }> {
    const call = { key, since: monotonicNow() }
    const pending = this.#pendingByLookupHash.get(lookupHash) ?? new Set()
    this.#pendingByLookupHash.set(lookupHash, pending.add(call))
    try {
      return { value: await callIam(), since: call.since }
    } finally {
      pending.delete(call)
      if (pending.size === 0) this.#pendingByLookupHash.delete(lookupHash)
    }
  }
}
