import { randomUUID } from 'node:crypto'
import type { Invalidation } from '../cache/invalidations'
import { digest } from '../model/token'
import { Moment, monotonicNow } from '../util/moment'
import type { Reply } from './client'
import {
  decodeInvalidation,
  encodeInvalidation,
  INVALIDATE_ALL,
  type InvalidationRecord,
  type LogPosition,
} from './codec'
import type { Connection } from './connection'
import type { LogItem, Outbox } from './outbox'
import { APPEND_LOG, LOG_LENGTH, OPEN_LOG } from './scripts'
import type { Sealer } from './sealer'

const MAX_READ_AGE_MS = 1000
const PAGE_LENGTH = 50
// Requests do not wait this long for a page, so a slow link can take its time.
const PAGE_MS = 10_000
const KEEP_ALIVE_MS = 3_600_000

interface LogListener {
  received(invalidation: Invalidation): void
  /** Some items can no longer be read, and they could have concerned any user. */
  itemsMissed(): void
  /** Redis has lost the log, or has gone back to an older state. */
  logLost(): void
  /** This invalidation of the outbox was not found in the log, so Redis may lack its denylist keys too. */
  ownItemLost(invalidation: Invalidation): void
}

/**
 * The numbered list of invalidations that the instances share. Instances poll it instead of subscribing: polling
 * needs no second connection, and an instance always knows up to when it has received everything.
 */
export class Log {
  readonly #name: string
  /** The latest items by id. They are kept to recognize a repeated item, and to publish them again if Redis loses them. */
  readonly #recent = new Map<string, LogItem>()
  #epoch = ''
  #position = 0
  /** The stored text of the item at `#position`. If Redis later has other text there, it has lost writes in a failover. */
  #lastItem: Reply | undefined
  /** When each item took effect in this process. It covers the items from the last gap up to `#position`. */
  #effectiveAt: number[] = []
  #isCaughtUp = false
  #lastRead: Moment | undefined
  #keptAlive: Moment | undefined

  constructor(
    private readonly connection: Connection,
    private readonly sealer: Sealer,
    private readonly outbox: Outbox,
    private readonly listener: LogListener,
  ) {
    this.#name = sealer.name('log')
  }

  /** Whether this instance has read to the end of the log, however long ago. */
  get isCaughtUp(): boolean {
    return this.#isCaughtUp
  }

  /** Whether this instance has received every item that is over a second old. */
  get inSync(): boolean {
    return this.#isCaughtUp && (this.#lastRead?.ageMs ?? Infinity) < MAX_READ_AGE_MS
  }

  get position(): LogPosition {
    return { epoch: this.#epoch, position: this.#position }
  }

  /**
   * An entry from Redis records the log position up to which its writer had read. The invalidations after that
   * position still have to be applied to the entry.
   *
   * Returns when the first invalidation after that position took effect in this process. Returns `Infinity` if there
   * is none, and `-Infinity` if this instance does not know all items after that position.
   */
  firstUnreadAt({ epoch, position }: LogPosition): number {
    const start = this.#effectiveAt.length - (this.#position - position)
    if (!this.inSync || epoch === '' || epoch !== this.#epoch || start < 0) return -Infinity
    return Math.min(...this.#effectiveAt.slice(start), ...this.outbox.list().map(({ at }) => at))
  }

  /** Returns whether Redis has accepted the invalidation. If not, `sync` sends it later. */
  async publish(invalidation: Invalidation, at: number): Promise<boolean> {
    const items = this.outbox.add(invalidation, at)
    // While Redis is down, each attempt would leave another copy in the client's queue.
    return !this.connection.isDown && this.#append(items)
  }

  /** If the outbox has dropped items, tells all instances to invalidate their whole cache. */
  async publishOverflow(): Promise<void> {
    const { dropped } = this.outbox
    if (dropped > 0 && (await this.#send(randomUUID(), INVALIDATE_ALL))) this.outbox.dropped -= dropped
  }

  /** Reads the new items, and publishes those that the log lacks. Returns false if Redis failed. */
  async sync(): Promise<boolean> {
    const began = monotonicNow()
    if (!(await this.#read())) return false
    // An item that was published during the read is not expected in its result.
    const missing = this.outbox.list().filter(({ at }) => at < began)
    if (missing.length > 0) {
      for (const { invalidation } of missing) this.listener.ownItemLost(invalidation)
      return (await this.#append(missing)) && this.#read()
    }
    if (this.#epoch !== '' && (this.#keptAlive?.ageMs ?? Infinity) < KEEP_ALIVE_MS) return true
    if ((await this.connection.send([OPEN_LOG, this.#name, randomUUID()])) === undefined) return false
    this.#keptAlive = new Moment()
    return this.#read()
  }

  async #append(items: LogItem[]): Promise<boolean> {
    this.outbox.closeDraft()
    // One logout takes at most two items, unless its token has many scopes. A larger batch gets a longer timeout.
    const timeoutMs = items.length > 2 ? PAGE_MS : undefined
    for (let start = 0; start < items.length; start += PAGE_LENGTH) {
      const results = items.slice(start, start + PAGE_LENGTH).map(async (item) => {
        const isAccepted = await this.#send(
          item.id,
          encodeInvalidation(item.id, item.invalidation),
          timeoutMs,
        )
        if (isAccepted) item.state = 'published'
        return isAccepted
      })
      if ((await Promise.all(results)).includes(false)) return false
    }
    return true
  }

  async #send(id: string, record: InvalidationRecord | string, timeoutMs?: number): Promise<boolean> {
    const args = [randomUUID(), this.sealer.seal(this.#name, record), id, this.#position]
    return (await this.connection.send([APPEND_LOG, this.#name, ...args], timeoutMs)) !== undefined
  }

  /** Reads page by page, up to the end that the log had when the read began. */
  async #read(): Promise<boolean> {
    const began = new Moment()
    let end: number | undefined
    do {
      const length = Math.min(PAGE_LENGTH, (end ?? this.#position) - this.#position)
      const positions = Array.from({ length: length + 1 }, (_, index) => this.#position + index)
      const reply = await this.connection.send(
        ['HMGET', this.#name, 'epoch', 'last', ...positions],
        length > 0 ? PAGE_MS : undefined,
      )
      if (!Array.isArray(reply)) return false

      const [storedEpoch, counter, lastItem = null, ...items] = reply
      const epoch = String(storedEpoch ?? '')
      const last = /^\d{1,15}$/.test(String(counter)) ? Number(counter) : 0
      const oldest = Math.max(0, last - LOG_LENGTH)
      const hasLastItem = this.#position <= oldest || lastItem === (this.#lastItem ?? lastItem)
      if (epoch !== this.#epoch || this.#position > last || !hasLastItem) {
        this.#startOver(epoch, oldest)
        end = last
      } else if (this.#position < oldest) {
        this.#skipTo(last)
        end = last
      } else {
        this.#lastItem = lastItem
        end = Math.min(end ?? last, last)
        for (const item of items.slice(0, end - this.#position)) this.#take(item)
      }
    } while (this.#position < end)
    this.#lastRead = began
    this.#isCaughtUp = true
    return true
  }

  /** Handles a log that does not continue what this instance has read: a new one, or an older state of it. */
  #startOver(epoch: string, oldest: number): void {
    // A new log may already have dropped its first items. An older state of the same log has dropped only
    // items that this instance has read.
    if (epoch !== this.#epoch && oldest > 0) this.listener.itemsMissed()
    if (this.#epoch !== '') {
      // Items that the log still has leave the outbox again as they are read.
      for (const item of [...this.#recent.values(), ...this.outbox.list()]) {
        if (item.state === 'published') item.state = 'lost'
        this.outbox.put(item)
      }
      this.listener.logLost()
    }
    this.#epoch = epoch
    this.#moveTo(oldest)
  }

  /**
   * Handles a log that has dropped items before this instance read them. Reading continues at the end, because the
   * oldest item would be gone again as soon as another one arrives.
   */
  #skipTo(last: number): void {
    this.listener.itemsMissed()
    // Our own items are skipped too. If they stayed in the outbox, they would be published again, and instances
    // with full outboxes would push each other's items out of the log without end.
    for (const item of this.outbox.list()) {
      if (item.state !== 'published') continue
      this.outbox.take(item.id)
      this.#remember(item)
      this.listener.ownItemLost(item.invalidation)
    }
    this.#moveTo(last)
  }

  #moveTo(position: number): void {
    this.#position = position
    this.#lastItem = undefined
    this.#effectiveAt = []
    this.#isCaughtUp = false
  }

  #take(sealed: Reply): void {
    this.#position++
    this.#lastItem = sealed
    // Only an instance with the secret can have sealed the record, so its shape needs no check.
    const record = this.sealer.open(this.#name, sealed) as InvalidationRecord | string | undefined
    if (typeof record !== 'object') {
      // The item is unreadable, or it is `INVALIDATE_ALL`.
      this.#effectiveAt = []
      this.listener.itemsMissed()
      return
    }

    const id = record.id ?? digest(String(sealed))
    let item = this.outbox.take(id) ?? this.#recent.get(id)
    if (!item) {
      item = { id, invalidation: decodeInvalidation(record), at: monotonicNow(), state: 'published' }
      this.listener.received(item.invalidation)
    }
    item.state = 'published'
    this.#remember(item)
    this.#effectiveAt.push(item.at)
    if (this.#effectiveAt.length > LOG_LENGTH) this.#effectiveAt.shift()
  }

  #remember(item: LogItem): void {
    this.#recent.set(item.id, item)
    const [oldestId = ''] = this.#recent.keys()
    if (this.#recent.size > LOG_LENGTH) this.#recent.delete(oldestId)
  }
}
