import { unavailable, type ScopedTokenError } from './errors'

/** One time budget, shared by queueing, retries and every call that an answer needs. */
export class Deadline {
  readonly #endsAt: number

  constructor(readonly timeoutMs: number) {
    this.#endsAt = performance.now() + timeoutMs
  }

  get remainingMs(): number {
    return Math.max(0, this.#endsAt - performance.now())
  }

  error(): ScopedTokenError {
    return unavailable(`The identity service did not answer within ${this.timeoutMs} ms`)
  }

  /** Stops waiting when the time is up. The work goes on, for others who share it. */
  race<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => reject(this.error()), this.remainingMs)
      work.finally(() => clearTimeout(timer)).then(resolve, reject)
    })
  }
}
