import { iamTimeout, isOutage, isRefusal, loggedOut, Overload, TokenFailure } from '../model/errors'
import { Deadline } from '../util/deadline'
import { Moment } from '../util/moment'
import type { CachedToken, CacheEntry } from './entry'
import { freshMs, type Load, type Loaded } from './load'
import type { Refusals } from './refusals'
import type { TokenCache } from './token-cache'

export const RENEW_AT_SHARE_OF_LIFE = 0.8
const RENEWAL_PAUSE_MS = 2000

/** Fills cache misses. Requests that need the same entry share one IAM call. */
export class Loader {
  readonly #inProgress = new Map<string, { began: Moment; result: Promise<Loaded> }>()
  /** Entries that were invalidated during their IAM call, and that no request has received. */
  readonly #unused = new WeakSet<CacheEntry>()

  constructor(
    private readonly cache: TokenCache,
    private readonly refusals: Refusals,
    private readonly timeoutMs: number,
    /** Called with an entry whose token no request has received, or ever will. */
    private readonly onDiscard: (entry: CacheEntry) => void,
  ) {}

  /**
   * Returns the entry for a request. If the entry is invalidated during the IAM call, the call is repeated once.
   * The second call begins after the request arrived, so it reflects every invalidation from before the request.
   * Its result is therefore used even if it is invalidated again, unless the token has logged out. This way a
   * stream of invalidations cannot keep a valid user waiting.
   */
  async load<T extends CachedToken>(load: Load<T>, deadline: Deadline): Promise<Loaded<T>> {
    this.refusals.rethrowRecent(load)
    let invalidated: CacheEntry | undefined
    try {
      let loaded = await deadline.race(this.#share(load, freshMs(load)))
      if (!this.cache.isValid(loaded.entry)) {
        invalidated = this.#unlessDenied(loaded.entry)
        loaded = await deadline.race(this.#share(load, freshMs(load)))
      }
      return this.#handOut(loaded)
    } catch (error) {
      const entry = this.#fallback(load, error, invalidated)
      if (!entry) throw error
      return this.#handOut({ entry, source: 'stale' })
    } finally {
      if (invalidated && this.#unused.has(invalidated)) this.#discard(invalidated)
    }
  }

  /** Whether the caller should renew an entry that is near the end of its life. True at most once in two seconds. */
  claimRenewal(entry: CacheEntry): boolean {
    if ((entry.lastRenewal?.ageMs ?? Infinity) < RENEWAL_PAUSE_MS) return false
    entry.lastRenewal = new Moment()
    return true
  }

  async renew(load: Load): Promise<void> {
    await this.#share(load, freshMs(load) * RENEW_AT_SHARE_OF_LIFE)
  }

  /** Finds an entry that may serve although the load has failed. */
  #fallback(load: Load, error: unknown, invalidated: CacheEntry | undefined): CacheEntry | undefined {
    if (!isOutage(error) && !(error instanceof Overload)) return undefined
    // Anyone can cause an overload, so only an outage extends the life of an entry.
    const maxAgeMs = load.lifetime.ttlMs + (isOutage(error) ? load.lifetime.staleMs : 0)
    const cached = this.cache.peek(load.key, Math.min(maxAgeMs, load.maxAgeMs))
    return [invalidated, cached].find((entry) => entry && this.cache.stateOf(entry) !== 'invalid')
  }

  /** Joins the load of the same entry that is in progress, or starts one. */
  #share(load: Load, acceptMs: number): Promise<Loaded> {
    // The id includes the age limit, because a less strict route may accept an older entry from Redis.
    const id = `${load.key}:${load.maxAgeMs}`
    const running = this.#inProgress.get(id)
    // With `cache: false` no entry is ever fresh, but simultaneous requests still share a call.
    const joinWithinMs = load.lifetime.ttlMs === 0 ? load.maxAgeMs : freshMs(load)
    if (running && running.began.ageMs < joinWithinMs) return running.result
    const began = new Moment()
    const result = this.#run(load, acceptMs).finally(() => {
      if (this.#inProgress.get(id)?.began === began) this.#inProgress.delete(id)
    })
    this.#inProgress.set(id, { began, result })
    return result
  }

  /** Gets an entry younger than `acceptMs` from this process, from Redis or from the IAM. */
  async #run(load: Load, acceptMs: number): Promise<Loaded> {
    const { key, lifetime } = load
    const cached = this.cache.get(key, acceptMs)
    if (cached) return { entry: cached, source: 'cache' }

    const deadline = new Deadline(this.timeoutMs, iamTimeout)
    const fetch = (): Promise<CacheEntry> => this.#fetch(load, deadline)
    const accept = (stored: CacheEntry): boolean => {
      // An entry that is too old or suspect is kept as well, since it may be needed as the fallback.
      if (this.cache.stateOf(stored) !== 'invalid') this.cache.set(stored)
      return this.cache.isValid(stored) && stored.checked.ageMs < acceptMs
    }
    const keepMs = lifetime.ttlMs + lifetime.staleMs
    const sharedLoad = { key, deadline, keepMs, fetch, accept: acceptMs > 0 ? accept : undefined }
    const entry = await (this.cache.shared?.load(sharedLoad) ?? fetch())
    return { entry, source: entry.isFromIam ? 'iam' : 'cache' }
  }

  async #fetch(load: Load, deadline: Deadline): Promise<CacheEntry> {
    const checked = new Moment()
    const { value, since } = await this.refusals
      .watch(load, () => load.fetch(deadline))
      .catch(async (error: unknown) => {
        if (isRefusal(error) || error instanceof TokenFailure)
          await this.refusals.record(load, error, checked.monotonic)
        throw error
      })
    const entry = { key: load.key, value, checked, since, isFromIam: true, validAtVersion: undefined }
    if (this.cache.denylist.hasAny(value.tags)) {
      this.#discard(entry)
      throw loggedOut()
    }
    if (this.cache.isValid(entry)) this.refusals.forget(load)
    else this.#unused.add(entry)
    // An invalidated entry is cached too. A request may receive its token, and then a logout has to find it.
    if (load.lifetime.ttlMs > 0) this.cache.set(entry)
    return entry
  }

  #handOut<T extends CachedToken>(loaded: Loaded): Loaded<T> {
    // The token may have logged out while the request waited.
    const entry = this.#unlessDenied(loaded.entry)
    this.#unused.delete(entry)
    return loaded as Loaded<T>
  }

  #unlessDenied(entry: CacheEntry): CacheEntry {
    if (this.cache.denylist.hasAny(entry.value.tags)) throw loggedOut()
    return entry
  }

  #discard(entry: CacheEntry): void {
    this.#unused.delete(entry)
    entry.since = -Infinity
    this.onDiscard(entry)
  }
}
