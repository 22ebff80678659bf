import { monotonicNow } from '../util/moment'
import type { Denial } from './denylist'
import { isUserTag, type EntryState } from './entry'

const MAX_TAGS = 50_000
const TAGS_KEPT_WHEN_FULL = 45_000

/** One change that a logout, a refusal or a refresh makes. Instances send these to each other through Redis. */
export interface Invalidation {
  /** Every entry that has one of these tags, and whose IAM call has already begun, is invalidated. */
  tags: string[]
  /** Tokens to put on the denylist. */
  denials?: Denial[]
  /** Lookup hashes of tokens that logged out. An instance that holds tokens for them revokes these at the IAM. */
  loggedOut?: string[]
}

/**
 * Records when each tag was last invalidated. Entries are compared with this list when they are used, instead of
 * being deleted. So the same check also covers entries in Redis, and IAM responses that are still on their way.
 */
export class Invalidations {
  /** Ordered by time, oldest first. */
  readonly #invalidatedAt = new Map<string, number>()
  #allInvalidAt = -Infinity
  #allSuspectAt = -Infinity

  constructor(
    /** Called when the list has made room, by invalidating all entries that are older than `ageMs`. */
    private readonly onFull: (ageMs: number) => void,
  ) {}

  add(tags: readonly string[], at: number): void {
    for (const tag of tags) {
      this.#invalidatedAt.delete(tag)
      this.#invalidatedAt.set(tag, at)
    }
    if (this.#invalidatedAt.size > MAX_TAGS) this.#makeRoom()
  }

  addAll(state: 'suspect' | 'invalid'): void {
    if (state === 'suspect') this.#allSuspectAt = monotonicNow()
    else this.#allInvalidAt = monotonicNow()
  }

  has(tag: string, since: number): boolean {
    return since < (this.#invalidatedAt.get(tag) ?? -Infinity)
  }

  /**
   * Returns the state of an entry with these tags. A user's tag only makes the entry suspect: one of the user's
   * sign-ins logged out, and the entry most likely belongs to another.
   */
  stateOf(tags: readonly string[], since: number): EntryState {
    if (since <= this.#allInvalidAt) return 'invalid'
    const invalidated = tags.filter((tag) => since <= (this.#invalidatedAt.get(tag) ?? -Infinity))
    if (!invalidated.every(isUserTag)) return 'invalid'
    return invalidated.length > 0 || since <= this.#allSuspectAt ? 'suspect' : 'valid'
  }

  /** Forgets the oldest tags, and invalidates all entries that they could apply to. */
  #makeRoom(): void {
    for (const [tag, at] of this.#invalidatedAt) {
      if (this.#invalidatedAt.size <= TAGS_KEPT_WHEN_FULL) break
      this.#invalidatedAt.delete(tag)
      this.#allInvalidAt = Math.max(this.#allInvalidAt, at)
    }
    this.onFull(monotonicNow() - this.#allInvalidAt)
  }
}
