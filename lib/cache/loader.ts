import { Deadline } from '../model/deadline'
import { hasReason, isRefusal, type ScopedTokenError } from '../model/errors'
import type { Source } from '../model/monitor'
import { Overload } from '../iam/caller'
import { BoundedMap } from './bounded-map'
import type { Held } from './holding'
import { Moment } from '../model/moment'
import type { Checked } from './store'
import type { Entry, Vault } from './vault'

const REFUSAL_MS = 5000
const MAX_REFUSALS = 10_000
const RENEW_AT_SHARE_OF_LIFE = 0.8
const RENEWAL_PAUSE_MS = 2000

/** How long a kind of value is fresh, and how much longer it may serve while the IAM is down. */
export interface Lifetime {
  ttlMs: number
  staleMs: number
}

/** One question to the cache, with the means to put it to the IAM. */
export interface Lookup<T extends Held = Held> {
  key: string
  /** A bad token is bad for every scope, so that refusal is remembered under the token's hash. */
  tokenHash: string
  lifetime: Lifetime
  /** The caller takes nothing older: no entry, no refusal and no load under way. */
  maxAgeMs: number
  ask: (deadline: Deadline) => Promise<T>
}

export interface Loaded<T extends Held = Held> {
  value: T
  source: Source
}

interface LoaderSettings {
  timeoutMs: number
  /** A value was obtained, but a logout or a refusal overtook it. */
  onOrphan(value: Held): void
}

/** Decides when the IAM has to be asked, and sees that it is asked once. */
export class Loader {
  readonly #underWay = new Map<string, { began: Moment; result: Promise<Loaded> }>()
  // Apart from the good entries, so that junk cannot evict a user.
  readonly #refusals = new BoundedMap<{ error: ScopedTokenError; at: Moment }>(MAX_REFUSALS)

  constructor(
    private readonly vault: Vault,
    private readonly settings: LoaderSettings,
  ) {}

  /** A fresh value from this process. One that is about to lapse is renewed in the background. */
  peek<T extends Held>(lookup: Lookup<T>): T | undefined {
    const renewAtMs = freshMs(lookup) * RENEW_AT_SHARE_OF_LIFE
    const young = this.vault.get(lookup.key, renewAtMs)
    if (young) return young.value as T

    const entry = this.vault.get(lookup.key, freshMs(lookup))
    if (entry && (entry.lastRenewal?.ageMs ?? Infinity) >= RENEWAL_PAUSE_MS) {
      entry.lastRenewal = new Moment()
      // A refusal ends the entry by itself, and after any other failure the entry just runs out.
      this.#share(lookup, renewAtMs).catch(() => undefined)
    }
    return entry?.value as T | undefined
  }

  async load<T extends Held>(lookup: Lookup<T>, deadline: Deadline): Promise<Loaded<T>> {
    const refusal = this.#refusalWithin(lookup, freshMs(lookup))
    if (refusal) throw refusal
    try {
      return (await deadline.race(this.#share(lookup, freshMs(lookup)))) as Loaded<T>
    } catch (error) {
      const { lifetime, maxAgeMs } = lookup
      const isOutage = hasReason(error, 'iam_unavailable') && !(error instanceof Overload)
      const stale =
        isOutage && this.vault.get(lookup.key, Math.min(lifetime.ttlMs + lifetime.staleMs, maxAgeMs))
      if (!stale) throw error
      return { value: stale.value as T, source: 'stale' }
    }
  }

  #share(lookup: Lookup, acceptMs: number): Promise<Loaded> {
    // A laxer route's load could bring an older value from the shared store than this route accepts.
    const id = `${lookup.key}:${lookup.maxAgeMs}`
    const running = this.#underWay.get(id)
    const joinWithinMs = lookup.lifetime.ttlMs === 0 ? lookup.maxAgeMs : freshMs(lookup)
    if (running && running.began.ageMs < joinWithinMs) return running.result
    const began = new Moment()
    const result = this.#fetch(lookup, acceptMs).finally(() => {
      if (this.#underWay.get(id)?.began === began) this.#underWay.delete(id)
    })
    this.#underWay.set(id, { began, result })
    return result
  }

  async #fetch(lookup: Lookup, acceptMs: number): Promise<Loaded> {
    const deadline = new Deadline(this.settings.timeoutMs)
    const { journal, shared } = this.vault
    if (shared?.inSync === false) await shared.catchUp()
    // A second round means that a logout or a refusal came meanwhile. Only the IAM can say what holds now.
    while (deadline.remainingMs > 0) {
      const entry = this.vault.get(lookup.key, acceptMs)
      if (entry) return { value: entry.value, source: 'cache' }

      const { position } = journal
      const loaded = await this.#obtain(lookup, acceptMs, deadline)
      if (loaded && journal.isUntouched(loaded.value.tags, position)) return loaded
    }
    throw deadline.error()
  }

  async #obtain(lookup: Lookup, acceptMs: number, deadline: Deadline): Promise<Loaded | undefined> {
    const { journal, shared } = this.vault
    let source: Source = 'cache'
    const produce = (): Promise<Checked | undefined> => {
      source = 'iam'
      return this.#ask(lookup, deadline)
    }
    const offer = ({ value, checkedAt }: Checked): boolean => {
      const checked = new Moment(checkedAt)
      // Even one that is too old now may be needed as a stale verdict.
      const kept = this.#keep(lookup, { value, checked, position: journal.position, own: false })
      return kept && checked.ageMs < acceptMs && Date.now() < value.validUntil
    }
    const keepMs = lookup.lifetime.ttlMs + lookup.lifetime.staleMs
    const found = await (shared
      ? shared.load({ key: lookup.key, deadline, keepMs, produce, offer: acceptMs > 0 ? offer : undefined })
      : produce())
    return found && { value: found.value, source }
  }

  async #ask(lookup: Lookup, deadline: Deadline): Promise<Checked | undefined> {
    const { position } = this.vault.journal
    const checked = new Moment()
    try {
      const value = await lookup.ask(deadline)
      const isOvertaken =
        !this.vault.journal.isUntouched(value.tags, position) || this.#isOutranked(lookup, checked)
      if (isOvertaken) {
        this.settings.onOrphan(value)
        return undefined
      }
      this.#keep(lookup, { value, checked, position, own: true })
      return { value, checkedAt: checked.wall }
    } catch (error) {
      if (isRefusal(error) && lookup.lifetime.ttlMs > 0) {
        const key = error.code === 'invalid_token' ? lookup.tokenHash : lookup.key
        this.#refusals.set(key, { error, at: new Moment() }, REFUSAL_MS)
      }
      throw error
    }
  }

  #keep(lookup: Lookup, entry: Entry): boolean {
    if (lookup.lifetime.ttlMs === 0 || this.#isOutranked(lookup, entry.checked)) return false
    this.#refusals.delete(lookup.key)
    this.#refusals.delete(lookup.tokenHash)
    this.vault.keep(lookup.key, entry)
    return true
  }

  /** Answers can overtake each other, and a refusal outranks every answer that was asked for before it came. */
  #isOutranked(lookup: Lookup, checked: Moment): boolean {
    return this.#refusalWithin(lookup, checked.ageMs) !== undefined
  }

  #refusalWithin({ key, tokenHash }: Lookup, maxAgeMs: number): ScopedTokenError | undefined {
    const refusal = this.#refusals.get(tokenHash) ?? this.#refusals.get(key)
    return refusal && refusal.at.ageMs < Math.min(maxAgeMs, REFUSAL_MS) ? refusal.error : undefined
  }
}

function freshMs({ lifetime, maxAgeMs }: Lookup): number {
  return Math.min(lifetime.ttlMs, maxAgeMs)
}
