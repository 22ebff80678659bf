import type { JSONWebKeySet, JWTVerifyGetKey } from 'jose'
import { badIssuerResponse, FAILURE_PAUSE_SECONDS } from './issuer-errors'
import { Deadline } from '../util/deadline'
import { Moment } from '../util/moment'
import { SharedCall } from '../util/shared-call'
import { trace } from '../util/trace'
import type { Jose } from './jose'
import { keysTimeout, type KeyFetcher } from './key-fetcher'

const FRESH_MS = 10 * 60_000
/** How long old keys are used while the issuer is down. This is safe, as the IAM checks each signature too. */
const USABLE_MS = 6 * 3_600_000
const REFRESH_PAUSE_MS = 10_000
/** A request that can fall back on old keys waits only this share of its time limit for new ones. */
const SHARE_OF_TIME_TO_WAIT = 1 / 3

/** Caches one issuer's keys. jose's remote key set is not used, because it fetches on every call in an outage. */
export class KeySource {
  readonly #fetches = new SharedCall(() => this.#fetch(), FAILURE_PAUSE_SECONDS * 1000)
  #lastRefresh: Moment | undefined

  constructor(
    private readonly fetcher: KeyFetcher,
    private readonly jose: Promise<Jose>,
  ) {}

  async current(deadline: Deadline): Promise<JWTVerifyGetKey> {
    const good = this.#fetches.lastSuccess
    if (good && good.began.ageMs < FRESH_MS) return good.result
    const { result: keys, began } = this.#fetches.join()
    if (!good || good.began.ageMs >= USABLE_MS) return within(deadline.remainingMs, keys)
    return within(deadline.remainingMs * SHARE_OF_TIME_TO_WAIT - began.ageMs, keys).catch(() => {
      trace('no new keys from the issuer; using those of %d s ago', Math.round(good.began.ageMs / 1000))
      return good.result
    })
  }

  /**
   * Fetches the keys again for a token that the current ones do not verify, because they may have been rotated.
   * Anyone can send such a token, so these fetches are rate-limited.
   */
  refreshed(deadline: Deadline): Promise<JWTVerifyGetKey> {
    const isPaused = this.#lastRefresh && this.#lastRefresh.ageMs < REFRESH_PAUSE_MS
    if (isPaused && this.#fetches.latest) return within(deadline.remainingMs, this.#fetches.latest.result)
    this.#lastRefresh = new Moment()
    return within(deadline.remainingMs, this.#fetches.join().result)
  }

  async #fetch(): Promise<JWTVerifyGetKey> {
    const [{ createLocalJWKSet }, keys] = await Promise.all([this.jose, this.fetcher.fetch()])
    try {
      return createLocalJWKSet(keys as unknown as JSONWebKeySet)
    } catch {
      throw badIssuerResponse('The issuer of the ID token has no usable key set')
    }
  }
}

function within<T>(timeMs: number, work: Promise<T>): Promise<T> {
  return new Deadline(timeMs, keysTimeout).race(work)
}
