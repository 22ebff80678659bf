import { randomUUID } from 'node:crypto'
import type { Connection } from './connection'
import { CHANGE_LOCK } from './scripts'

const GAVE_UP = 'gave-up'
const GAVE_UP_MS = 200

/** One try at the lock under which an instance asks the IAM for all. It saves calls, and guards nothing. */
export class Lock {
  readonly #owner = randomUUID()

  constructor(
    private readonly connection: Connection,
    private readonly name: string,
    private readonly leaseMs: number,
  ) {}

  /** `useless` when Redis fails, or the last holder did: waiters then ask side by side, not one after the other. */
  async acquire(): Promise<'ours' | 'busy' | 'useless'> {
    const taken = await this.connection.try('SET', this.name, this.#owner, 'NX', 'PX', this.leaseMs)
    if (taken !== null) return taken === undefined ? 'useless' : 'ours'
    const holder = await this.connection.try('GET', this.name)
    return holder === undefined || holder === GAVE_UP ? 'useless' : 'busy'
  }

  /** The lease is short and renewed, so it lapses soon after its holder dies, however slow the IAM is. */
  async holdDuring<T>(work: () => Promise<T>): Promise<T> {
    const heartbeat = setInterval(() => this.#change(this.#owner, this.leaseMs), this.leaseMs / 4)
    try {
      const result = await work()
      this.#change()
      return result
    } catch (error) {
      this.#change(GAVE_UP, GAVE_UP_MS)
      throw error
    } finally {
      clearInterval(heartbeat)
    }
  }

  /** Only while it is still ours: after a stall, another instance may hold it. */
  #change(...to: [] | [value: string, lifetimeMs: number]): void {
    void this.connection.try(CHANGE_LOCK, this.name, this.#owner, ...to)
  }
}
