import { BanList } from './ban-list'
import { BoundedMap } from './bounded-map'
import type { Held, IdTokenRef, Notice } from './holding'
import { Journal } from './journal'
import type { Moment } from '../model/moment'
import { PartPool } from './part-pool'
import { MAX_SILENCE_MS, type CacheStore, type SharedCache, type StoreContext } from './store'

export interface Entry {
  value: Held
  checked: Moment
  /** The journal's position before the value was asked for. */
  position: number
  /** Whether this process got it from the IAM, and not from the shared store. */
  own: boolean
  lastRenewal?: Moment
}

interface VaultSettings extends Omit<StoreContext, 'onNotice' | 'onGap'> {
  maxEntries: number
  store: CacheStore | undefined
  /** Another instance logged out a family for which this one had obtained the value. */
  onOrphan(value: Held): void
}

/** What this process holds, and which of it a logout or a refusal has ended. */
export class Vault {
  readonly journal = new Journal()
  readonly shared: SharedCache | undefined
  readonly #entries: BoundedMap<Entry>
  readonly #keysByFamily = new Map<string, string[]>()
  readonly #bans = new BanList()
  readonly #parts = new PartPool()

  constructor(private readonly settings: VaultSettings) {
    this.#entries = new BoundedMap(settings.maxEntries, (key, entry) => this.#unindex(key, entry))
    this.shared = settings.store?.open({
      ...settings,
      onNotice: (notice) => this.#hear(notice),
      onGap: () => this.journal.restartAt(this.journal.position + 1),
    })
  }

  get size(): number {
    return this.#entries.size
  }

  /** The entry under `key`, if it may admit someone now. */
  get(key: string, maxAgeMs: number): Entry | undefined {
    const entry = this.#entries.get(key)
    if (!entry || !this.#isLive(entry)) return undefined
    // Cut off from the store, an older entry may belong to someone whose logout we did not hear.
    const limitMs = this.shared?.inSync === false ? Math.min(maxAgeMs, MAX_SILENCE_MS) : maxAgeMs
    return entry.checked.ageMs < limitMs ? entry : undefined
  }

  keep(key: string, entry: Entry): void {
    const old = this.#entries.get(key)
    const isKnown = !entry.own && old?.checked.wall === entry.checked.wall
    if (old && this.#isLive(old) && (isKnown || old.checked.ageMs < entry.checked.ageMs)) return
    if (entry.value.kind === 'verdict') this.#parts.compact(entry.value)
    this.#entries.set(key, entry, entry.value.expiresAt - Date.now())
    for (const family of entry.value.families) {
      this.#keysByFamily.set(family, this.#keysByFamily.get(family)?.concat(key) ?? [key])
    }
  }

  /** Everything held for a family, here and in the shared store. Ended entries may still hold good tokens. */
  async held(family: string): Promise<{ value: Held; live: boolean }[]> {
    const shared = (await this.shared?.held(family)) ?? []
    return [
      ...shared,
      ...this.#heldHere(family).map((entry) => ({ value: entry.value, live: this.#isLive(entry) })),
    ]
  }

  /** Takes effect in this process before it returns, and resolves when the store has had its chance. */
  async announce(notice: Notice): Promise<void> {
    this.#apply(notice)
    await this.shared?.publish(notice)
  }

  /** Ends the family's entries that have `tag`. Without any it says nothing, so junk cannot fill the journal. */
  async withdraw(family: string, tag: string): Promise<void> {
    const isAffected =
      this.#heldHere(family).some((entry) => this.#isLive(entry) && entry.value.tags.includes(tag)) ||
      (this.shared && (await this.held(family)).some(({ value, live }) => live && value.tags.includes(tag)))
    if (isAffected) await this.announce({ tags: [tag] })
  }

  async isBanned(idToken: IdTokenRef): Promise<boolean> {
    return this.#bans.has(idToken) || ((await this.shared?.isBanned(idToken.family)) ?? false)
  }

  close(): void {
    this.shared?.close()
    this.#entries.clear()
    this.#keysByFamily.clear()
  }

  #isLive(entry: Entry): boolean {
    return Date.now() < entry.value.validUntil && this.journal.isUntouched(entry.value.tags, entry.position)
  }

  #apply(notice: Notice): void {
    this.journal.record(notice.tags)
    for (const idToken of notice.banned ?? []) this.#bans.add(idToken)
  }

  #hear(notice: Notice): void {
    this.#apply(notice)
    // The other instance revoked what it found in the store. An exchange of ours may have come too late for that.
    for (const family of notice.loggedOut ?? []) {
      for (const entry of this.#heldHere(family)) if (entry.own) this.settings.onOrphan(entry.value)
    }
  }

  #heldHere(family: string): Entry[] {
    return (this.#keysByFamily.get(family) ?? []).flatMap((key) => this.#entries.get(key) ?? [])
  }

  #unindex(key: string, entry: Entry): void {
    for (const family of entry.value.families) {
      const others = (this.#keysByFamily.get(family) ?? []).filter((it) => it !== key)
      if (others.length > 0) this.#keysByFamily.set(family, others)
      else this.#keysByFamily.delete(family)
    }
  }
}
