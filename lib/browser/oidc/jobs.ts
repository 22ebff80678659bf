import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { trace } from '../../util/trace'
import { pauseAfter } from './lock'

// The pauses between the tries of a job double from the first to the last, which adds up to 17 minutes.
const [FIRST_PAUSE_MS, LAST_PAUSE_MS] = [1000, 512_000]

/** The work of one router that outlives a request. The strategy's `close` waits for it. */
export class Jobs {
  readonly #running = new Set<Promise<void>>()
  readonly #closing = new AbortController()

  constructor() {
    setMaxListeners(0, this.#closing.signal)
  }

  get isClosing(): boolean {
    return this.#closing.signal.aborted
  }

  /** Nobody needs to wait for the job. Its error may come from the store and quote a record, so it is not traced. */
  add(job: Promise<unknown>): void {
    const running = job
      .catch(() => trace('a background job of oidcSignIn has failed'))
      .then(() => void this.#running.delete(running))
    this.#running.add(running)
  }

  /** Tries a job until it is done, and a last time at `close`. Returns the first try, which the caller may wait for. */
  repeat<T extends { isDone: boolean }>(tryOnce: () => Promise<T>): Promise<T> {
    const first = tryOnce()
    const tryAgain = async (): Promise<void> => {
      let outcome = await first.catch(() => undefined)
      for (let pauseMs = FIRST_PAUSE_MS; !outcome?.isDone && pauseMs <= LAST_PAUSE_MS; pauseMs *= 2) {
        await sleep(pauseMs, undefined, { signal: this.#closing.signal, ref: false }).catch(() => undefined)
        outcome = await tryOnce().catch(() => undefined)
        if (this.isClosing) return
      }
    }
    this.add(tryAgain())
    return first
  }

  /** Repeats a step until it succeeds, with short pauses. After `close`, it gives up within `closingMs`. */
  async persist<T>(step: () => Promise<T>, limitMs: number, closingMs: number): Promise<T> {
    let giveUpAt = performance.now() + limitMs
    for (let round = 0; ; round++) {
      try {
        return await step()
      } catch (error) {
        if (this.isClosing) giveUpAt = Math.min(giveUpAt, performance.now() + closingMs)
        if (performance.now() >= giveUpAt) throw error
        await pauseAfter(round)
      }
    }
  }

  close(): Promise<void> | undefined {
    this.#closing.abort()
    // A job can start another, so the set is read again.
    return this.#running.size > 0 ? Promise.all(this.#running).then(() => this.close()) : undefined
  }
}
