import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { trace } from '../../util/trace'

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

  /** A long pause, which ends early at `close` and does not keep the process alive. */
  pause(ms: number): Promise<void> {
    return sleep(ms, undefined, { signal: this.#closing.signal, ref: false }).catch(() => undefined)
  }

  close(): Promise<void> | undefined {
    this.#closing.abort()
    // A job can start another, so the set is read again.
    return this.#running.size > 0 ? Promise.all(this.#running).then(() => this.close()) : undefined
  }
}
