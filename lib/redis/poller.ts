import { setTimeout as sleep } from 'node:timers/promises'
import { Moment } from '../util/moment'
import { SharedCall } from '../util/shared-call'
import { within, type Connection } from './connection'
import type { DenylistKeys } from './denylist-keys'
import type { Log } from './log'
import type { Outbox } from './outbox'

const TICK_MS = 250
const TICKS_UNTIL_IDLE = 10_000 / TICK_MS
const TICKS_PER_IDLE_POLL = 60_000 / TICK_MS
const FROZEN_AFTER_MS = 2000
const RETRY_MS = 25
const FLUSH_ON_CLOSE_MS = 2000

/**
 * Decides when this instance synchronizes with Redis: four times a second while it serves requests, and once a
 * minute while it is idle, because some hosts bill each command. If the last read is over a second old, a
 * request waits for the next one.
 */
export class Poller {
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref()
  #idleTicks = 0
  #lastActive = new Moment()
  #isClosed = false
  /** True once a request has waited for the log in vain. Later requests do not wait until the log has been read. */
  #hasGivenUp = false
  /** True after the process was frozen. Earlier failures then say nothing about Redis, so a request waits again. */
  #wasFrozen = false
  readonly #syncs = new SharedCall(() => this.#sync())
  readonly #flushes = new SharedCall(() => this.#flush())
  readonly #catchUps = new SharedCall(() => this.#waitForLog())

  constructor(
    private readonly connection: Connection,
    private readonly log: Log,
    private readonly outbox: Outbox,
    private readonly denylistKeys: DenylistKeys,
  ) {}

  /**
   * Returns a promise if the caller should wait for a new read of the log, because the last is over a second old. That
   * happens after an idle time, and after the process was frozen. Nobody waits for a Redis that is failing.
   */
  catchUp(): Promise<void> | undefined {
    this.#idleTicks = 0
    if (this.#catchUps.current || this.log.inSync) return this.#catchUps.current?.result
    if (this.#isClosed || this.connection.client.awaitsConnect) return undefined
    this.#detectFreeze()
    if (this.#isFailing && !this.#wasFrozen) return undefined
    return this.#catchUps.join().result
  }

  /** Stops polling. Logouts that Redis has not accepted get a little more time, since no other instance has them. */
  async close(): Promise<void> {
    this.#isClosed = true
    clearInterval(this.#timer)
    await this.#syncUntil(() => !this.#hasUnwritten, FLUSH_ON_CLOSE_MS)
  }

  get #hasUnwritten(): boolean {
    return !this.outbox.isEmpty || !this.denylistKeys.isFlushed
  }

  get #isFailing(): boolean {
    return this.#hasGivenUp || this.connection.isDown
  }

  /** The timer calls this four times a second, so a much longer pause means that the process did not run. */
  #detectFreeze(): void {
    if (this.#lastActive.ageMs > FROZEN_AFTER_MS) this.#wasFrozen = true
    this.#lastActive = new Moment()
  }

  #tick(): void {
    this.#detectFreeze()
    // Requests do not read the log while Redis is failing, so only the timer can notice that it is back.
    if (this.#isFailing || this.#hasUnwritten) this.#idleTicks = 0
    if (++this.#idleTicks <= TICKS_UNTIL_IDLE || this.#idleTicks % TICKS_PER_IDLE_POLL === 0)
      this.#syncs.join()
  }

  async #waitForLog(): Promise<void> {
    await this.#syncUntil(() => this.log.inSync, this.connection.commandMs)
    this.#hasGivenUp = !this.log.inSync
    this.#wasFrozen = false
  }

  /** Repeats `#sync`, because an attempt can have begun before the process was frozen, or fail during a reconnect. */
  async #syncUntil(isDone: () => boolean, timeoutMs: number): Promise<void> {
    let isOver = false
    const repeat = async (): Promise<void> => {
      while (!isOver && !isDone()) {
        await this.#syncs.join().result
        if (!isDone()) await sleep(RETRY_MS)
      }
    }
    await within(timeoutMs, repeat())
    isOver = true
  }

  async #sync(): Promise<void> {
    if (this.connection.client.awaitsConnect) return
    // Recovery comes first. After a gap in the log, requests must look up the denylist keys, and they skip
    // those while Redis counts as down.
    if (this.connection.isDown) await this.connection.recover()
    const hasSucceeded = await this.log.sync()
    if (this.log.inSync) this.#hasGivenUp = this.#wasFrozen = false
    if (!hasSucceeded) return
    await this.connection.recover()
    // Not awaited, because many keys may be waiting, and the log has to be read meanwhile.
    this.#flushes.join()
  }

  /** Writes the denylist keys before it reports an overflow, because the other instances then look up those keys. */
  async #flush(): Promise<void> {
    if (await this.denylistKeys.flush()) await this.log.publishOverflow()
  }
}
