import type { Request } from 'express'
import { BoundedMap } from '../../util/bounded-map'
import { Revocations } from '../revocations'
import { endSignIn } from './ending'
import { isRenewalDue } from './schedule'
import { LOGGED_OUT } from './sign-in-index'
import type { Ending, LiveSignIn, SignInRecord } from './sign-in-record'
import type { Tracker } from './tracker'

const INTERVAL_MS = 60_000
const MAX_REMEMBERED = 100_000

/**
 * Looks after an active sign-in, once a minute and whenever its record has been rewritten. It looks for a logout that
 * the record does not show, repairs the index, and keeps a store with a `ttl` of its own from dropping the records.
 */
export class Upkeep {
  readonly #latest = new BoundedMap<{ version: number; result: Promise<Ending | undefined> }>(MAX_REMEMBERED)

  constructor(private readonly tracker: Tracker) {}

  /** Resolves to the sign-in's end, if it has found one. */
  check(req: Request, record: SignInRecord, signIn: LiveSignIn): Promise<Ending | undefined> | undefined {
    const { at: version, createdAt } = signIn
    // The first version was written before a logout could know of the sign-in.
    if (version === createdAt && isRecent(version)) return undefined
    const latest = this.#latest.get(record.id)
    if (latest?.version === version) return latest.result
    const result = this.#run(req, record, signIn)
    this.#latest.set(record.id, { version, result }, INTERVAL_MS)
    result.catch(() => this.#latest.delete(record.id))
    return result
  }

  async #run(req: Request, record: SignInRecord, signIn: LiveSignIn): Promise<Ending | undefined> {
    const { tracker } = this
    const [mark, isLoggedOut] = await Promise.all([
      record.loadEndMark(),
      tracker.keepListed(req, record, signIn),
    ])
    const ending = mark ?? (isLoggedOut ? { ended: LOGGED_OUT } : undefined)
    if (ending) tracker.jobs.add(endSignIn(tracker, record, ending, new Revocations(req)))
    else if (!isRecent(signIn.at)) this.#touch(record)
    return ending
  }

  /** Some stores touch a record by writing it, which could undo a renewal. So near a renewal, this takes the lock. */
  #touch(record: SignInRecord): void {
    const lock = this.tracker.lockOf(record)
    const touch = async (hasLock: boolean): Promise<{ isDone: boolean }> => {
      const state = await record.load()
      if ('ended' in state) return { isDone: true }
      if (hasLock || !isRenewalDue(state, Date.now() + INTERVAL_MS))
        return record.touch(state).then(() => ({ isDone: true }))
      return (await lock.tryAcquire()) ? touch(true).finally(() => lock.release()) : { isDone: false }
    }
    void this.tracker.jobs.repeat(() => touch(false))
  }
}

function isRecent(time: number): boolean {
  return Math.abs(Date.now() - time) < INTERVAL_MS
}
