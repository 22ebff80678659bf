import type { Deadline } from '../model/deadline'

// A call that starts with no time left is wasted, and under steady overload every call would.
const SHARE_OF_TIME_TO_WAIT = 2 / 3

/** Caps the calls under way and the line behind them. */
export class CallQueue {
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(
    private readonly maxRunning: number,
    private readonly maxWaiting: number,
  ) {}

  /** Gives false if the line is full or too slow. After true, call `leave`. */
  async enter(deadline: Deadline): Promise<boolean> {
    if (this.#running < this.maxRunning) {
      this.#running++
      return true
    }
    if (this.#waiting.size >= this.maxWaiting) return false
    return new Promise((resolve) => {
      const stopWaiting = (entered: boolean): void => {
        this.#waiting.delete(start)
        clearTimeout(timer)
        resolve(entered)
      }
      const start = (): void => stopWaiting(true)
      const timer = setTimeout(stopWaiting, deadline.remainingMs * SHARE_OF_TIME_TO_WAIT, false)
      this.#waiting.add(start)
    })
  }

  /** The place passes straight to the next in line, so that a newcomer cannot jump it. */
  leave(): void {
    const [next] = this.#waiting
    if (next) next()
    else this.#running--
  }
}
