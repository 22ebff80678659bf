import { randomUUID } from 'node:crypto'
import type { Revocation } from '../cache/revocations'
import { LOG_LENGTH } from './scripts'

// Small items keep a page of the log small.
const MAX_NAMES_PER_ITEM = 20
// So that publishing all of them again leaves room in the log.
const MAX_ITEMS = LOG_LENGTH / 2

/** One item of the log. */
export interface LogItem {
  id: string
  revocation: Revocation
  /** The monotonic time at which it took effect in this process. */
  at: number
}

/** What belongs in the log and has not been seen there. An item leaves when it is read back, not when it is sent. */
export class Outbox {
  readonly #items = new Map<string, LogItem>()
  /** The item that has never been sent, and so can still grow. */
  #draft: (LogItem & { revocation: Required<Revocation> }) | undefined

  get size(): number {
    return this.#items.size
  }

  /** Gives the items that now hold the revocation. */
  add({ tags, bans = [], loggedOut = [] }: Revocation, at: number): LogItem[] {
    const items = new Set<LogItem>()
    const room = (): Required<Revocation> => {
      if (!this.#draft || Object.values(this.#draft.revocation).flat().length >= MAX_NAMES_PER_ITEM) {
        this.#draft = { id: randomUUID(), revocation: { tags: [], bans: [], loggedOut: [] }, at }
        this.put(this.#draft)
      }
      items.add(this.#draft)
      return this.#draft.revocation
    }
    for (const ban of bans) room().bans.push(ban)
    for (const tag of tags) room().tags.push(tag)
    for (const fingerprint of loggedOut) room().loggedOut.push(fingerprint)
    return [...items]
  }

  put(item: LogItem): void {
    this.#items.set(item.id, item)
    const [oldest = ''] = this.#items.keys()
    if (this.#items.size > MAX_ITEMS) this.#items.delete(oldest)
  }

  /** Call it before items are sent. */
  closeDraft(): void {
    this.#draft = undefined
  }

  take(id: string): LogItem | undefined {
    const item = this.#items.get(id)
    this.#items.delete(id)
    return item
  }

  list(): LogItem[] {
    return [...this.#items.values()]
  }
}
