/**
 * Lists in the session store that lead from a provider's `sub` or `sid` to the sign-ins that have it. A back-channel
 * logout comes without a cookie, and a store can only be read by id.
 */

import type { LogoutToken } from '../../id-tokens/logout-token'
import { unavailable } from '../../model/errors'
import { Deadline } from '../../util/deadline'
import { withoutNulls, type RecordStore } from '../store'
import { Lock, pauseAfter } from './lock'
import { SignInRecord } from './sign-in-record'
import type { Tracker } from './tracker'

export const LOGGED_OUT = 'The user has logged out at the identity provider'

const FIXED_LEASE_MS = 5000
// Keeps a list within the 64 KB of a MySQL TEXT column.
const MAX_ENTRIES = 500
// A store with replicas may not show a newer record yet, so such a record does not count as gone.
const NEW_ENTRY_MS = 60_000

export interface IndexEntry {
  recordId: string
  endsAt: number
  /** The `iat` of the login's ID token. */
  iat: number
  /** Set by a logout. The entry stays, so that a repeated logout token can finish what a failure interrupted. */
  loggedOut?: boolean
}

interface List {
  entries: IndexEntry[]
  lastLogout?: Pick<LogoutToken, 'iat' | 'jti'> | undefined
}

/** One list. `sub without sid` has the user's sign-ins whose ID token named no session of the provider. */
export class SignInIndex {
  readonly #name: string

  constructor(
    private readonly tracker: Tracker,
    private readonly store: RecordStore,
    private readonly claim: 'sid' | 'sub' | 'sub without sid',
    value: string,
  ) {
    this.#name = `index ${tracker.settings.id} ${claim} ${value}`
  }

  /**
   * Adds a sign-in, and returns the record ids of sign-ins that must end. These are the oldest ones if the list is
   * full, and the new one itself if the provider's logout arrived while its login was being finished.
   */
  add(entry: IndexEntry): Promise<string[]> {
    return this.#update(async (list) => {
      if (list.lastLogout && list.lastLogout.iat > entry.iat) return [entry.recordId]
      if (list.entries.some(({ recordId }) => recordId === entry.recordId)) return []
      if (list.entries.length >= MAX_ENTRIES) list.entries = await this.#withoutEnded(list.entries)
      list.entries.push(entry)
      return list.entries.splice(0, list.entries.length - MAX_ENTRIES).map(({ recordId }) => recordId)
    })
  }

  /** Returns the record ids of the sign-ins that a logout token ends. A token that is sent again adds none. */
  logOut({ iat, jti }: LogoutToken): Promise<string[]> {
    return this.#update((list) => {
      const { entries, lastLogout } = list
      const isRepeated = lastLogout !== undefined && (lastLogout.jti === jti || lastLogout.iat > iat)
      if (!isRepeated) {
        list.lastLogout = { iat, jti }
        // A token that was delayed must not end the user's later logins.
        for (const entry of entries) if (this.claim === 'sid' || entry.iat <= iat) entry.loggedOut = true
      }
      return entries.filter(({ loggedOut }) => loggedOut).map(({ recordId }) => recordId)
    })
  }

  /** Checks an active sign-in. It is `missing` if the store has dropped the list, or a write to it was lost. */
  async check(entry: IndexEntry): Promise<'listed' | 'missing' | 'logged out'> {
    const list = await this.#load()
    const listed = list.entries.find(({ recordId }) => recordId === entry.recordId)
    if (listed ? listed.loggedOut : (list.lastLogout?.iat ?? -Infinity) >= entry.iat) return 'logged out'
    // A store that touches by writing can lose another sign-in's entry here. That sign-in's next check adds it again.
    if (listed) this.tracker.jobs.add(this.store.touch(this.#name, list, this.#keptMs(list)))
    return listed ? 'listed' : 'missing'
  }

  async #withoutEnded(entries: IndexEntry[]): Promise<IndexEntry[]> {
    const isOver = async ({ recordId, iat }: IndexEntry): Promise<boolean> => {
      const record = new SignInRecord(this.store, recordId)
      if (!('ended' in (await record.load()))) return false
      return Date.now() - iat * 1000 > NEW_ENTRY_MS || (await record.loadEndMark()) !== undefined
    }
    const areOver = await Promise.all(entries.map(isOver))
    return entries.filter((_entry, index) => !areOver[index])
  }

  async #load(): Promise<List> {
    const { entries = [], lastLogout } = (withoutNulls(await this.store.load(this.#name)) ??
      {}) as Partial<List>
    return { entries: entries.filter(({ endsAt }) => endsAt > Date.now()), lastLogout }
  }

  /** An empty list is kept too, because its last logout still applies to a sign-in that the list has lost. */
  #keptMs({ entries }: List): number {
    return Math.max(this.tracker.keptMs, ...entries.map(({ endsAt }) => endsAt - Date.now()))
  }

  /** Two instances may change one list at the same time, so each change is made under a lock. */
  async #update(change: (list: List) => Promise<string[]> | string[]): Promise<string[]> {
    const lock = new Lock(this.store, this.#name, FIXED_LEASE_MS)
    const deadline = new Deadline(2 * FIXED_LEASE_MS, () =>
      unavailable("The user's sign-ins are locked in the session store"),
    )
    const recordIds: string[] = []
    for (let round = 0; deadline.remainingMs > 0; round++) {
      if (await lock.tryAcquire()) {
        try {
          const list = await this.#load()
          recordIds.push(...(await change(list)))
          await this.store.save(this.#name, withoutNulls(list), this.#keptMs(list))
          // An instance that took the lock over may have read the list before this write, so the change is made again.
          if (await lock.isMine()) return recordIds
        } finally {
          await lock.release().catch(() => undefined)
        }
      }
      await pauseAfter(Math.min(round, 2))
    }
    throw deadline.error()
  }
}
