import { randomUUID } from 'node:crypto'
import type { Notice } from '../cache/holding'
import { Journal } from '../cache/journal'
import { Moment } from '../model/moment'
import { MAX_SILENCE_MS, type StoreContext } from '../cache/store'
import { RedisFailure, type Send } from './connection'
import { APPEND_LOG, READ_LOG } from './scripts'
import type { Sealer } from './sealer'

const POLL_MS = 250
const MAX_UNSENT = 10_000

/** A place in the log. An entry carries the place at which its exchange began. */
export interface Place {
  epoch: string
  position: number
}

/** `everything` stands in for notices that had to be dropped. */
type Message = (Notice & { sender: string }) | 'everything'

/**
 * The numbered list of logouts that instances share. It is polled and not subscribed to: that needs no second
 * connection, and an instance always knows up to when it has heard everything.
 */
export class NoticeLog {
  readonly #name: string
  readonly #id = randomUUID()
  readonly #journal = new Journal()
  #epoch = ''
  #unsent: Message[] = []
  #heard: Moment | undefined
  #syncing: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #closed = false
  /** Requests skip Redis from a failure until a poll gets through. */
  isDown = false

  constructor(
    private readonly send: Send,
    private readonly sealer: Sealer,
    private readonly context: StoreContext,
  ) {
    this.#name = sealer.name('log')
    this.#schedule(0)
  }

  get inSync(): boolean {
    return this.#heard !== undefined && this.#heard.ageMs < MAX_SILENCE_MS
  }

  get place(): Place {
    return { epoch: this.#epoch, position: this.#journal.position }
  }

  isUntouched(tags: string[], since: Place): boolean {
    return (
      since.epoch === this.#epoch &&
      this.#journal.isUntouched(tags, since.position) &&
      this.#unsent.every(
        (message) => message !== 'everything' && !message.tags.some((tag) => tags.includes(tag)),
      )
    )
  }

  /** A notice that cannot be sent now goes out with the first poll that gets through. */
  async publish(notice: Notice): Promise<void> {
    if (this.#unsent.length >= MAX_UNSENT) this.#unsent = ['everything']
    const message = { ...notice, sender: this.#id }
    this.#unsent.push(message)
    while (this.#unsent.includes(message) && !this.isDown) await this.sync()
  }

  sync(): Promise<void> {
    return (this.#syncing ??= this.#sendAndRead()
      .catch((error: unknown) => this.failed(error))
      .finally(() => {
        this.#syncing = undefined
        this.#schedule(this.#unsent.length > 0 && !this.isDown ? 0 : POLL_MS)
      }))
  }

  failed(error: unknown): void {
    const cause = error instanceof RedisFailure ? error.message : 'its answer was unusable'
    if (!this.isDown) this.context.onError(`Redis is not in use for now: ${cause}`)
    this.isDown = true
  }

  close(): void {
    this.#closed = this.isDown = true
    clearTimeout(this.#timer)
  }

  #schedule(delayMs: number): void {
    clearTimeout(this.#timer)
    if (!this.#closed) this.#timer = setTimeout(() => void this.sync(), delayMs).unref()
  }

  async #sendAndRead(): Promise<void> {
    // While Redis is away, each try would leave another copy in the client's queue.
    const sending = this.isDown ? [] : [...this.#unsent]
    await Promise.all(sending.map((message) => this.#append(message)))
    const began = new Moment()
    const reply = await this.send(
      'EVAL',
      READ_LOG,
      '1',
      this.#name,
      randomUUID(),
      this.#epoch,
      String(this.#journal.position),
    )
    const [epoch, from, ...sealed] = reply as unknown[]
    if (typeof epoch !== 'string' || typeof from !== 'number') throw new TypeError('not a log')
    if (this.#closed) return

    if (epoch !== this.#epoch || from !== this.#journal.position) this.#restart(epoch, from)
    for (const item of sealed) this.#take(this.sealer.open(this.#name, item) as Message | undefined)
    const sent = new Set(sending)
    this.#unsent = this.#unsent.filter((message) => !sent.has(message))
    this.#heard = began
    this.isDown = false
  }

  async #append(message: Message): Promise<void> {
    // A ban must outlast its notice, which later ones push out of the log.
    const bans = (message === 'everything' ? [] : (message.banned ?? [])).map(({ family, expiresAt }) => {
      const lifetimeMs = Math.max(1, Math.ceil(expiresAt - Date.now()))
      return this.send('SET', this.sealer.name('ban', family), '1', 'PX', String(lifetimeMs))
    })
    const sealed = this.sealer.seal(this.#name, message)
    await Promise.all([...bans, this.send('EVAL', APPEND_LOG, '1', this.#name, randomUUID(), sealed)])
  }

  #take(message: Message | undefined): void {
    // A notice that cannot be read could have been about anyone.
    if (message === undefined || message === 'everything') {
      this.#restart(this.#epoch, this.#journal.position + 1)
      return
    }
    this.#journal.record(message.tags)
    if (message.sender !== this.#id) this.context.onNotice(message)
  }

  #restart(epoch: string, position: number): void {
    this.#epoch = epoch
    this.#journal.restartAt(position)
    this.context.onGap()
  }
}
