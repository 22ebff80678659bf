import { Moment } from './moment'

interface Attempt<T> {
  readonly result: Promise<T>
  readonly began: Moment
  failed?: Moment
}

/** Runs one call at a time, and gives its result to everyone who asks while it runs. */
export class SharedCall<T> {
  latest: Attempt<T> | undefined
  lastSuccess: Attempt<T> | undefined

  constructor(
    private readonly call: () => Promise<T>,
    /** How long later callers get the same failure, so that a server that is down is not asked by each of them. */
    private readonly failurePauseMs = 0,
  ) {}

  /** The attempt that is running, or that failed within the pause. */
  get current(): Attempt<T> | undefined {
    const isPauseOver = this.latest?.failed && this.latest.failed.ageMs >= this.failurePauseMs
    return this.latest === this.lastSuccess || isPauseOver ? undefined : this.latest
  }

  /** Returns the current attempt, or starts one. */
  join(): Attempt<T> {
    const { current } = this
    if (current) return current
    const attempt: Attempt<T> = { began: new Moment(), result: this.call() }
    attempt.result.then(
      () => (this.lastSuccess = attempt),
      () => (attempt.failed = new Moment()),
    )
    return (this.latest = attempt)
  }
}
