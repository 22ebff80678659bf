import { setTimeout as sleep } from 'node:timers/promises'
import { Deadline } from '../model/deadline'
import { hasReason, ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { CallQueue } from './call-queue'
import { Circuit } from './circuit'
import { outageIn, retryAfterMs } from './error-body'
import type { Answer, Call, Transport } from './transport'

const MAX_ATTEMPTS = 3
const FIRST_BACKOFF_MS = 100

export interface CallLimits {
  timeoutMs: number
  maxConcurrentCalls: number
  maxQueuedCalls: number
}

/** We turned a call away although the IAM is well. That is no outage, so it earns no stale verdict. */
export class Overload extends ScopedTokenError {}

/** Gets an answer out of the IAM without piling on: a bounded queue, retries, and failing fast. */
export class Caller {
  readonly #queue: CallQueue
  readonly #circuit: Circuit

  constructor(
    private readonly transport: Transport,
    probe: Call,
    limits: CallLimits,
    monitor: Monitor,
  ) {
    this.#queue = new CallQueue(limits.maxConcurrentCalls, limits.maxQueuedCalls)
    this.#circuit = new Circuit(() => this.#retry(probe, new Deadline(limits.timeoutMs), 1), monitor)
  }

  async call(call: Call, deadline: Deadline, attempts = MAX_ATTEMPTS): Promise<Answer> {
    if (this.#circuit.isOpen) await this.#circuit.awaitRecovery(deadline)
    if (!(await this.#queue.enter(deadline))) {
      const Kind = this.#circuit.isFailing ? ScopedTokenError : Overload
      throw new Kind(
        'iam_unavailable',
        'Too many requests are waiting for the identity service. Try again shortly.',
      )
    }
    try {
      // The IAM may have gone down during the wait.
      if (this.#circuit.isOpen) await this.#circuit.awaitRecovery(deadline)
      const answer = await this.#retry(call, deadline, attempts)
      this.#circuit.succeeded()
      return answer
    } catch (error) {
      if (hasReason(error, 'iam_unavailable')) this.#circuit.failed()
      throw error
    } finally {
      this.#queue.leave()
    }
  }

  async #retry(call: Call, deadline: Deadline, attempts: number): Promise<Answer> {
    for (let attempt = 1; ; attempt++) {
      let pauseMs = FIRST_BACKOFF_MS * 2 ** (attempt - 1) * (0.5 + Math.random() / 2)
      try {
        const answer = await this.transport.send(call, deadline)
        const outage = outageIn(answer)
        if (!outage) return answer
        pauseMs += retryAfterMs(answer)
        throw outage
      } catch (error) {
        const worthRetrying =
          hasReason(error, 'iam_unavailable') && attempt < attempts && !this.#circuit.isOpen
        if (!worthRetrying || pauseMs >= deadline.remainingMs) throw error
      }
      await sleep(pauseMs)
    }
  }
}
