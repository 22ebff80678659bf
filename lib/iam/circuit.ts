import type { Deadline } from '../util/deadline'
import { hasReason, retryAfterOf, unavailable, type ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { SharedCall } from '../util/shared-call'

const FAILURES_BEFORE_OPENING = 5
const MAX_PAUSE_SECONDS = 30

/**
 * A circuit breaker: while it is open, calls fail at once. When users' calls keep failing, it sends a probe that
 * carries no user's token, and opens only if the probe fails too. So a token that makes the IAM fail cannot shut
 * other users out.
 */
export class Circuit {
  #failures = 0
  #open = false
  #nextProbeAt = 0
  readonly #probes = new SharedCall(() => this.#probe())

  constructor(
    private readonly send: () => Promise<unknown>,
    private readonly monitor: Monitor,
  ) {}

  get isOpen(): boolean {
    return this.#open
  }

  get isFailing(): boolean {
    return this.#failures > 0
  }

  /**
   * Throws unless the IAM has recovered. After each pause one caller waits for a probe, and the others fail at
   * once.
   */
  async awaitRecovery(deadline: Deadline): Promise<void> {
    if (!this.#probes.current && performance.now() >= this.#nextProbeAt)
      await deadline.race(this.#probes.join().result)
    if (!this.#open) return
    const pauseSeconds = Math.ceil((this.#nextProbeAt - performance.now()) / 1000)
    throw unavailable('The identity service is down', Math.max(1, pauseSeconds))
  }

  /** Whether the IAM responds to a probe, which shows that a failure was specific to one token. */
  async servesOthers(deadline: Deadline): Promise<boolean> {
    return !this.#open && deadline.race(this.#probes.join().result).catch(() => false)
  }

  succeeded(): void {
    this.#failures = 0
    this.#setOpen(false)
  }

  failed(): void {
    if (++this.#failures >= FAILURES_BEFORE_OPENING && !this.#open) this.#probes.join()
  }

  /** Returns whether the IAM works. Any response but an outage shows that it does. */
  async #probe(): Promise<boolean> {
    const result = await this.send().catch((error: unknown) => error)
    const isDown = hasReason(result, 'iam_unavailable')
    if (!isDown) this.succeeded()
    else if (this.#failures >= FAILURES_BEFORE_OPENING) this.#pause(result)
    return !isDown
  }

  #pause(outage: ScopedTokenError): void {
    this.#nextProbeAt = performance.now() + Math.min(retryAfterOf(outage), MAX_PAUSE_SECONDS) * 1000
    this.#setOpen(true)
  }

  #setOpen(open: boolean): void {
    if (this.#open === open) return
    this.#open = open
    this.monitor.circuit(open)
  }
}
