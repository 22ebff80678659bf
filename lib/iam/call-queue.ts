import type { Deadline } from '../core/deadline'

/** Caps the calls under way and the line behind them. */
export class CallQueue {
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(
    private readonly maxRunning: number,
    private readonly maxWaiting: number,
  ) {}

  get isFull(): boolean {
    return this.#running >= this.maxRunning && this.#waiting.size >= this.maxWaiting
  }

  async run<T>(deadline: Deadline, work: () => Promise<T>): Promise<T> {
    if (this.#running < this.maxRunning) this.#running++
    else await this.#turn(deadline)
    try {
      return await work()
    } finally {
      // The place passes straight to the next in line, so that a newcomer cannot jump it.
      const [next] = this.#waiting
      if (next) next()
      else this.#running--
    }
  }

  #turn(deadline: Deadline): Promise<void> {
    return new Promise((resolve, reject) => {
      const start = (): void => {
        this.#waiting.delete(start)
        clearTimeout(timer)
        resolve()
      }
      const timer = setTimeout(() => {
        this.#waiting.delete(start)
        reject(deadline.error())
      }, deadline.remainingMs)
      this.#waiting.add(start)
    })
  }
}
