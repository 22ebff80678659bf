import { ScopedTokenError } from '../../model/errors'
import { Moment } from '../../util/moment'

const FAILING_TOKENS_BEFORE_PAUSE = 5
const PAUSE_MS = 1000

/**
 * Pauses refreshes while the provider is down or has sent `Retry-After`. The IAM's circuit breaker cannot do this,
 * because it needs a probe without a user's token, and a token endpoint has none. Here one real refresh is the probe.
 */
export class Backoff {
  /** The hashes of the tokens that have failed since the last success. One token alone cannot cause a pause. */
  readonly #failing = new Set<string>()
  #pause: { since: Moment; ms: number; cause: ScopedTokenError; isRequested: boolean } | undefined

  /** Throws during a pause. */
  check(): void {
    if (!this.#pause || this.#leftMs <= 0) return
    const { cause } = this.#pause
    throw new ScopedTokenError(cause.code, cause, Math.ceil(this.#leftMs / 1000))
  }

  /** Call it before a refresh. While the provider is down, that refresh starts the next pause for all others. */
  takeTurn(): void {
    this.check()
    if (this.#pause && this.#isDown) this.#pauseFor(0, this.#pause.cause)
  }

  succeeded(): void {
    this.#failing.clear()
    if (!this.#pause?.isRequested) this.#pause = undefined
  }

  failed(tokenHash: string, cause: ScopedTokenError, retryAfterMs: number): void {
    if (!this.#isDown) this.#failing.add(tokenHash)
    if (retryAfterMs > Math.max(0, this.#leftMs) || (this.#isDown && !this.#pause))
      this.#pauseFor(retryAfterMs, cause)
  }

  get #isDown(): boolean {
    return this.#failing.size >= FAILING_TOKENS_BEFORE_PAUSE
  }

  get #leftMs(): number {
    return this.#pause ? this.#pause.ms - this.#pause.since.ageMs : 0
  }

  #pauseFor(retryAfterMs: number, cause: ScopedTokenError): void {
    this.#pause = { since: new Moment(), ms: retryAfterMs || PAUSE_MS, cause, isRequested: retryAfterMs > 0 }
  }
}
