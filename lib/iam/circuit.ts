import type { Deadline } from '../model/deadline'
import { hasReason, retryAfterOf, unavailable } from '../model/errors'
import type { Monitor } from '../model/monitor'

const FAILURES_BEFORE_PROBE = 5
const MAX_PAUSE_SECONDS = 30

/**
 * Fails fast while the IAM is down. Users' calls only raise the suspicion. A probe that carries nobody's token
 * decides, so no token, however badly it fails, can shut others out.
 */
export class Circuit {
  #failures = 0
  #open = false
  #nextProbeAt = 0
  #probing: Promise<void> | undefined

  constructor(
    private readonly probe: () => Promise<unknown>,
    private readonly monitor: Monitor,
  ) {}

  get isOpen(): boolean {
    return this.#open
  }

  get isFailing(): boolean {
    return this.#failures > 0
  }

  /** While open, one caller per pause waits for a probe, and the others are turned away at once. */
  async awaitRecovery(deadline: Deadline): Promise<void> {
    if (!this.#probing && performance.now() >= this.#nextProbeAt) await deadline.race(this.#startProbe())
    if (!this.#open) return
    const pauseSeconds = Math.ceil((this.#nextProbeAt - performance.now()) / 1000)
    throw unavailable('The identity service is down', Math.max(1, pauseSeconds))
  }

  succeeded(): void {
    this.#failures = 0
    this.#setOpen(false)
  }

  failed(): void {
    if (++this.#failures >= FAILURES_BEFORE_PROBE && !this.#open && !this.#probing) void this.#startProbe()
  }

  #startProbe(): Promise<void> {
    this.#probing = this.probe()
      .then(
        () => this.succeeded(),
        (error: unknown) => {
          if (!hasReason(error, 'iam_unavailable')) this.succeeded()
          else if (this.isFailing) this.#pause(retryAfterOf(error))
        },
      )
      .finally(() => (this.#probing = undefined))
    return this.#probing
  }

  #pause(seconds: number): void {
    this.#nextProbeAt = performance.now() + Math.min(seconds, MAX_PAUSE_SECONDS) * 1000
    this.#setOpen(true)
  }

  #setOpen(open: boolean): void {
    if (this.#open === open) return
    this.#open = open
    this.monitor.circuit(open)
  }
}
