import type { CallContext } from './call-context'
import { FairQueue, type Waiter } from './fair-queue'
import { PACE_MS, Pacer } from './pacer'

// A call waits for at most this share of its time. Otherwise, under steady overload, every call would start too late
// to finish.
const SHARE_OF_TIME_TO_WAIT = 2 / 3
// Unknown tokens get every eighth call and an eighth of the queue, so that a busy known user cannot keep new users out.
const ONE_IN_FOR_UNKNOWN = 8

/** The permission to have one call in progress. */
interface Slot {
  /** @param wasRefused Undefined if the response shows neither that the token is good nor that it is bad. */
  release(wasRefused: boolean | undefined): void
}

interface WaitingCall extends Waiter {
  settle(mayStart: boolean): void
}

/**
 * Limits the IAM calls that are in progress and those that wait, and shares both fairly. Each client has one flow
 * per priority, so invalid tokens do not delay the signed-in users who share their address.
 */
export class CallQueue {
  readonly #known = new FairQueue<WaitingCall>()
  readonly #unknown = new FairQueue<WaitingCall>()
  readonly #pacer = new Pacer()
  #running = 0
  #startsSinceUnknown = 0
  #pacingTimer: NodeJS.Timeout | undefined

  constructor(
    private readonly maxRunning: number,
    private readonly maxWaiting: number,
  ) {}

  /** Waits for a slot. Returns undefined if the queue is full, or if the wait takes too long. */
  enter(context: CallContext): Promise<Slot | undefined> {
    const { priority, client, decodedHash, deadline, isFollowUp = false } = context
    const queue = priority === 'unknown' ? this.#unknown : this.#known
    const flow = `${priority} ${client}`
    const release = (wasRefused: boolean | undefined): void => {
      if (wasRefused !== undefined && !context.isCounted) {
        context.isCounted = true
        this.#pacer.record(flow, wasRefused)
        if (wasRefused) context.forgive = () => this.#pacer.record(flow, false)
      }
      this.#running--
      this.#startCalls()
    }

    return new Promise((resolve) => {
      const settle = (mayStart: boolean): void => {
        queue.delete(waiter)
        clearTimeout(timer)
        if (mayStart) {
          context.isFollowUp = true
          this.#running++
          this.#startsSinceUnknown = queue === this.#unknown ? 0 : this.#startsSinceUnknown + 1
        }
        resolve(mayStart ? { release } : undefined)
      }
      const waiter = { flow, isFollowUp, decodedHash, settle }
      const timer = setTimeout(settle, deadline.remainingMs * SHARE_OF_TIME_TO_WAIT, false)
      queue.add(waiter)
      this.#startCalls()
      if (this.#waiting > this.maxWaiting) this.#dropOne()
    })
  }

  get #waiting(): number {
    return this.#known.size + this.#unknown.size
  }

  #startCalls(): void {
    const mayStart = ({ flow, isFollowUp }: Waiter): boolean => isFollowUp || this.#pacer.takeTurn(flow)
    while (this.#waiting > 0 && this.#running < this.maxRunning) {
      const isTurnOfUnknown = this.#startsSinceUnknown >= ONE_IN_FOR_UNKNOWN - 1
      const [first, second] = isTurnOfUnknown ? [this.#unknown, this.#known] : [this.#known, this.#unknown]
      const next = first.next(mayStart) ?? second.next(mayStart)
      if (!next) {
        this.#startCallsLater()
        return
      }
      next.settle(true)
    }
  }

  /** Only paced flows are waiting. They need a timer, since no other call may end before their turn comes. */
  #startCallsLater(): void {
    if (this.#pacingTimer) return
    this.#pacingTimer = setTimeout(() => {
      this.#pacingTimer = undefined
      this.#startCalls()
    }, PACE_MS / 4)
  }

  #dropOne(): void {
    const isOverShare = this.#unknown.size > this.maxWaiting / ONE_IN_FOR_UNKNOWN
    const queue = isOverShare ? this.#unknown : this.#known
    queue.nextToDrop()?.settle(false)
  }
}
