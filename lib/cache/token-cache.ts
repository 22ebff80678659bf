import { BoundedMap } from '../util/bounded-map'
import { monotonicNow } from '../util/moment'
import { Denylist } from './denylist'
import type { CachedToken, CacheEntry, EntryState } from './entry'
import { Invalidations, type Invalidation } from './invalidations'
import { PartPool } from './part-pool'
import type { CacheStore, LocalCache, SharedCache, StoreSettings } from './store'

/** How long an entry is used, and how much longer it may serve while the IAM is down. */
export interface Lifetime {
  ttlMs: number
  staleMs: number
}

interface CacheSettings extends StoreSettings {
  maxEntries: number
  lifetime: Lifetime
  allowExpiredMs: number
  store: CacheStore | undefined
}

/** Holds the cache entries, the invalidations and the denylist of this process, with Redis as a second level. */
export class TokenCache implements LocalCache {
  readonly denylist: Denylist
  readonly shared: SharedCache | undefined
  readonly #invalidations: Invalidations
  readonly #entries: BoundedMap<CacheEntry>
  readonly #byLookupHash = new Map<string, Set<CacheEntry>>()
  readonly #parts = new PartPool()
  /** Counts the changes to the denylist and the invalidations, so that an entry is checked only once after each. */
  #version = 0
  #isClosed = false

  constructor(
    settings: CacheSettings,
    /** Called with the lookup hashes of tokens that have logged out at another instance. */
    private readonly onLogout: (lookupHashes: string[]) => void,
  ) {
    const { monitor, lifetime } = settings
    this.denylist = new Denylist(settings.allowExpiredMs, () => monitor.listFull('denylist'))
    this.#invalidations = new Invalidations((ageMs) => {
      // The list fills up in any long-running process. That is harmless if the affected entries are too old anyway.
      if (ageMs < lifetime.ttlMs + lifetime.staleMs) monitor.listFull('invalidations')
    })
    this.#entries = new BoundedMap(settings.maxEntries, (entry) => this.#removeFromIndex(entry))
    this.shared = settings.store?.open(settings, this)
  }

  get size(): number {
    return this.#entries.size
  }

  /** Returns the entry if it is valid and younger than `maxAgeMs`. */
  get<T extends CachedToken>(key: string, maxAgeMs: number): CacheEntry<T> | undefined {
    const entry = this.peek<T>(key, maxAgeMs)
    return entry && this.isValid(entry) ? entry : undefined
  }

  /** Returns the entry if it is younger than `maxAgeMs`, whatever its state. */
  peek<T extends CachedToken>(key: string, maxAgeMs: number): CacheEntry<T> | undefined {
    const entry = this.#entries.get(key) as CacheEntry<T> | undefined
    const limitMs = Math.min(maxAgeMs, this.shared?.maxTrustedAgeMs ?? Infinity)
    return entry && entry.checked.ageMs < limitMs ? entry : undefined
  }

  /** Adds the entry. If the key already has one, a valid entry wins over one that is not, and then the newer wins. */
  set(entry: CacheEntry): void {
    // An IAM call can end after `close`. Its entry must admit nobody, since logouts are no longer received.
    if (this.#isClosed) return
    const { key, value } = entry
    const old = this.#entries.get(key)
    if (old && !this.#replaces(entry, old)) return
    if (value.kind === 'scoped') this.#parts.compact(value)
    this.#entries.set(key, entry, Math.max(value.expiresAt, value.validUntil) - Date.now())
    for (const hash of value.lookupHashes) {
      this.#byLookupHash.set(hash, (this.#byLookupHash.get(hash) ?? new Set()).add(entry))
    }
  }

  async delete(entry: CacheEntry): Promise<void> {
    if (this.#entries.get(entry.key) === entry) this.#entries.delete(entry.key)
    await this.shared?.delete(entry)
  }

  stateOf(entry: CacheEntry): EntryState {
    const { value, since } = entry
    if (Date.now() >= value.validUntil) return 'invalid'
    if (entry.validAtVersion === this.#version) return 'valid'
    const state = this.denylist.hasAny(value.tags)
      ? 'invalid'
      : this.#invalidations.stateOf(value.tags, since)
    if (state === 'valid') entry.validAtVersion = this.#version
    return state
  }

  isValid(entry: CacheEntry): boolean {
    return this.stateOf(entry) === 'valid'
  }

  /** Whether this process has any entry for the token, which shows that the IAM once accepted it. */
  knows(lookupHash: string): boolean {
    return this.#byLookupHash.has(lookupHash)
  }

  /** Returns the token's entries in this process. Invalid ones are included, since their tokens may still work. */
  localEntriesOf(lookupHash: string): CacheEntry[] {
    return [...(this.#byLookupHash.get(lookupHash) ?? [])]
  }

  /** Yields the token's entries in this process, and then those in Redis. */
  async *entriesOf(lookupHash: string): AsyncIterable<CacheEntry> {
    yield* this.localEntriesOf(lookupHash)
    if (this.shared) yield* this.shared.entriesOf(lookupHash)
  }

  /** Yields the key's entry in this process, and then the one in Redis. */
  async *entriesUnder(key: string): AsyncIterable<CacheEntry> {
    const local = this.#entries.get(key)
    if (local) yield local
    const stored = await this.shared?.read(key)
    if (stored) yield stored
  }

  /**
   * Applies the invalidation in this process at once, and publishes it to the other instances. Resolves to false
   * if Redis has not accepted it yet.
   */
  async invalidate(invalidation: Invalidation): Promise<boolean> {
    const at = this.invalidateLocally(invalidation)
    return (await this.shared?.publish(invalidation, at)) ?? true
  }

  /** Returns the monotonic time at which the invalidation took effect. */
  invalidateLocally({ tags, denials = [] }: Invalidation): number {
    const at = monotonicNow()
    this.#version++
    this.#invalidations.add(tags, at)
    this.denylist.add(denials)
    return at
  }

  receive(invalidation: Invalidation): void {
    this.invalidateLocally(invalidation)
    if (invalidation.loggedOut) this.onLogout(invalidation.loggedOut)
  }

  invalidateAll(state: 'suspect' | 'invalid'): void {
    this.#version++
    this.#invalidations.addAll(state)
  }

  /** Whether the tag was invalidated after the monotonic time `since`. */
  wasInvalidated(tag: string, since = -Infinity): boolean {
    return this.#invalidations.has(tag, since)
  }

  /** Checks the denylist of this process, and then the one in Redis, which also has older logouts. */
  async isDenied(hashes: readonly string[]): Promise<boolean> {
    if (this.denylist.hasAny(hashes)) return true
    const denials = (await this.shared?.readDenials(hashes)) ?? []
    if (denials.length > 0) this.invalidateLocally({ tags: [], denials })
    return this.denylist.hasAny(hashes)
  }

  async close(): Promise<void> {
    this.#isClosed = true
    this.#entries.clear()
    this.#byLookupHash.clear()
    await this.shared?.close()
  }

  #replaces(entry: CacheEntry, old: CacheEntry): boolean {
    if (this.isValid(entry) !== this.isValid(old)) return this.isValid(entry)
    const isCopyOfOld = !entry.isFromIam && entry.checked.wall === old.checked.wall
    return !isCopyOfOld && entry.checked.monotonic > old.checked.monotonic
  }

  #removeFromIndex(entry: CacheEntry): void {
    for (const hash of entry.value.lookupHashes) {
      const entries = this.#byLookupHash.get(hash)
      if (entries?.delete(entry) && entries.size === 0) this.#byLookupHash.delete(hash)
    }
  }
}
