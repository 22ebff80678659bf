/**
 * A lock for instances that share nothing but a session store, which has no atomic operation.
 *
 * It is Lamport's fast mutual exclusion, with two records. A contender writes its id to `claim`, checks that `held`
 * is empty, writes `held`, and wins if `claim` still has its id. Two contenders cannot both win, however slow the
 * store is: the one that wrote `claim` later either sees `held`, or is seen by the other's last check.
 *
 * The holder keeps rewriting `held`. A contender takes the lock over once it has seen no change for a whole lease,
 * which frees the lock after a crash, a failed store call, or a race that both contenders lost. The holder may only be
 * slow, though, so it must call `isMine` before a step that cannot be repeated.
 */

import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Dated, RecordStore } from '../store'

// A contender waits this long after its claim, and withdraws if another has claimed too. So both rarely lose.
const SETTLE_MS = 50
const [MIN_LEASE_MS, MAX_LEASE_MS] = [300, 2000]
const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [50, 400]
// The records outlast an outage of the store, so that the holder has one more lease to extend the lock afterwards.
const KEPT_MS = 3_600_000

export class Lock {
  readonly #claim: string
  readonly #held: string
  readonly #leaseMs: number
  #owner = ''
  #writes = 0
  #seen: { records: string; since: number } | undefined
  #heartbeat: NodeJS.Timeout | undefined
  #extending: Promise<unknown> | undefined

  /** @param fixedLeaseMs The lease of a 0.3.0 instance, which never extends it. */
  constructor(
    private readonly store: RecordStore,
    name: string,
    private readonly fixedLeaseMs: number,
  ) {
    this.#claim = `claim ${name}`
    this.#held = `held ${name}`
    this.#leaseMs = Math.max(MIN_LEASE_MS, Math.min(MAX_LEASE_MS, store.timeoutMs / 3))
  }

  /** Makes one attempt. Use the same object for the next, because it remembers how long the lock has not changed. */
  async tryAcquire(): Promise<boolean> {
    const askedAt = performance.now()
    const [claim, held] = await Promise.all([this.#load(this.#claim), this.#load(this.#held)])
    const found = [claim, held].filter((record) => record !== undefined)
    if (found.length > 0 && !this.#isAbandoned(found, askedAt)) return false

    this.#owner = randomBytes(12).toString('base64url')
    await this.#write(this.#claim)
    // A rival's claim takes about as long to arrive as this one did, so a slow store needs a longer wait.
    await sleep(SETTLE_MS + Math.min(performance.now() - askedAt, this.#leaseMs / 3))
    if (!(await this.isMine())) return false
    const heldNow = await this.#load(this.#held)
    if (heldNow && versionOf(heldNow) !== (held && versionOf(held))) {
      await this.store.delete(this.#claim)
      return false
    }
    await this.#write(this.#held)
    // A loser must leave `held`, because it cannot tell whether the other contender has won.
    if (!(await this.isMine())) return false
    this.#heartbeat = setInterval(() => this.#extend(), this.#leaseMs / 3).unref()
    return true
  }

  /** If true, any later holder will see what this one has written so far. */
  async isMine(): Promise<boolean> {
    return (await this.store.load(this.#claim))?.owner === this.#owner
  }

  /** Leaves the records that another contender has written since, because that one may be the holder now. */
  async release(): Promise<void> {
    clearInterval(this.#heartbeat)
    await this.#extending
    for (const name of [this.#held, this.#claim]) {
      if ((await this.store.load(name))?.owner === this.#owner) await this.store.delete(name)
    }
  }

  #extend(): void {
    this.#extending = Promise.allSettled([this.#extending, this.#write(this.#held)]).then(() => undefined)
  }

  #write(name: string): Promise<void> {
    return this.store.save(
      name,
      { owner: this.#owner, write: ++this.#writes, leaseMs: this.#leaseMs },
      KEPT_MS,
    )
  }

  async #load(name: string): Promise<Dated | undefined> {
    const record = await this.store.load(name)
    const hasLapsed = record && !record.leaseMs && Math.abs(Date.now() - record.at) >= this.fixedLeaseMs
    return hasLapsed ? undefined : record
  }

  /** The lease is measured on this machine, because the clocks of two instances can differ by more than a lease. */
  #isAbandoned(found: Dated[], askedAt: number): boolean {
    const records = found.map(versionOf).join()
    if (this.#seen?.records !== records) this.#seen = { records, since: performance.now() }
    const unchangedMs = askedAt - this.#seen.since
    return found.every(({ leaseMs }) => typeof leaseMs === 'number' && unchangedMs >= leaseMs)
  }
}

function versionOf({ owner, write, at }: Dated): string {
  return JSON.stringify([owner, write, at])
}

/** The pause before the next round of a retry loop. It is random, so that contenders do not keep arriving together. */
export function pauseAfter(round: number): Promise<void> {
  return sleep(Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** round) * (0.5 + Math.random() / 2))
}
