import { setTimeout as sleep } from 'node:timers/promises'
import type { Denial } from '../cache/denylist'
import type { CacheEntry } from '../cache/entry'
import type { Invalidation } from '../cache/invalidations'
import type { LocalCache, SharedCache, SharedLoad, StoreSettings } from '../cache/store'
import type { Adapter } from './client'
import { Connection, within } from './connection'
import { DenylistKeys } from './denylist-keys'
import { Entries } from './entries'
import { Lock } from './lock'
import { Log } from './log'
import { Outbox } from './outbox'
import { Poller } from './poller'
import { Sealer } from './sealer'

const LOCK_RETRY_MS = 25
const MAX_LEASE_MS = 1000
const FAIL_CLOSED_AGE_MS = 1000

interface RedisSettings extends StoreSettings {
  client: Adapter
  secret: Buffer
  prefix: string
  failClosed: boolean
}

/** Connects the cache of one strategy to Redis. `SharedCache` documents the methods. */
export class RedisCache implements SharedCache {
  readonly #connection: Connection
  readonly #sealer: Sealer
  readonly #denylistKeys: DenylistKeys
  readonly #outbox: Outbox
  readonly #log: Log
  readonly #entries: Entries
  readonly #poller: Poller
  #hasLoaded = false

  constructor(
    private readonly settings: RedisSettings,
    private readonly local: LocalCache,
  ) {
    const { monitor, failClosed } = settings
    this.#connection = new Connection(settings.client, settings.timeoutMs, monitor)
    this.#sealer = new Sealer(settings.secret, settings.baseUrl, settings.prefix)
    this.#denylistKeys = new DenylistKeys(this.#connection, this.#sealer, local.denylist)
    this.#outbox = new Outbox(() => monitor.listFull('outbox'))
    this.#log = new Log(this.#connection, this.#sealer, this.#outbox, {
      received: (invalidation) => local.receive(invalidation),
      itemsMissed: () => {
        // A new instance always misses the start of a long log. It has no entries to invalidate yet, and
        // invalidating would keep it from using those in Redis.
        if (this.#hasLoaded) local.invalidateAll(failClosed ? 'invalid' : 'suspect')
      },
      logLost: () => {
        this.#denylistKeys.writeLater(local.denylist)
        if (failClosed) local.invalidateAll('invalid')
      },
      ownItemLost: ({ denials = [] }) => this.#denylistKeys.writeLater(denials),
    })
    this.#entries = new Entries(this.#connection, this.#sealer, this.#log, settings.rulesHash)
    this.#poller = new Poller(this.#connection, this.#log, this.#outbox, this.#denylistKeys)
  }

  get maxTrustedAgeMs(): number {
    return this.settings.failClosed && !this.#log.inSync ? FAIL_CLOSED_AGE_MS : Infinity
  }

  get hasUnpublished(): boolean {
    return this.#outbox.hasUnpublished
  }

  catchUp(): Promise<void> | undefined {
    return this.#poller.catchUp()
  }

  async load(load: SharedLoad): Promise<CacheEntry> {
    const { key, accept, deadline } = load
    // A client with `lazyConnect` connects during the request's denylist lookup, so the log may still be unread.
    await this.catchUp()
    this.#hasLoaded = true
    const readAccepted = async (): Promise<CacheEntry | undefined> => {
      // An entry counts as invalid unless the log has just been read.
      await this.catchUp()
      const stored = await this.read(key)
      return stored && accept?.(stored) ? stored : undefined
    }
    const leaseMs = Math.ceil(Math.min(MAX_LEASE_MS, deadline.timeoutMs / 3))
    const lock = new Lock(this.#connection, this.#sealer.name('lock', this.#entries.nameOf(key)), leaseMs)

    // Half of the time is kept for our own call, since the lock's holder may be cut off from the IAM.
    // The loop does not ask for `inSync`, which a burst of requests can make false by blocking the process.
    while (accept && this.#log.isCaughtUp && deadline.remainingMs > deadline.timeoutMs / 2) {
      const found = await readAccepted()
      if (found) return found
      const state = await lock.acquire()
      // The previous holder may have stored its entry just after the read above.
      if (state === 'acquired')
        return lock.holdDuring(async () => (await readAccepted()) ?? this.#fetch(load))
      if (state === 'failed') break
      await sleep(LOCK_RETRY_MS)
    }
    return this.#fetch(load)
  }

  read(key: string): Promise<CacheEntry | undefined> {
    return this.#entries.read(key)
  }

  entriesOf(lookupHash: string): AsyncIterable<CacheEntry> {
    return this.#entries.of(lookupHash)
  }

  delete(entry: CacheEntry): Promise<void> {
    return this.#entries.delete(entry)
  }

  async publish(invalidation: Invalidation, at: number): Promise<boolean> {
    const writes = Promise.all([
      this.#log.publish(invalidation, at),
      this.#denylistKeys.write(invalidation.denials ?? []),
    ])
    // Only the log decides the result. Denylist keys that Redis has not accepted are written later.
    return (await within(2 * this.#connection.commandMs, writes))?.[0] ?? false
  }

  async readDenials(hashes: readonly string[]): Promise<Denial[]> {
    const found = await Promise.all(hashes.map((hash) => this.#denylistKeys.read(hash)))
    return found.filter((denial) => denial !== undefined)
  }

  async close(): Promise<void> {
    await this.#poller.close()
    this.#connection.close()
  }

  async #fetch({ fetch, keepMs }: SharedLoad): Promise<CacheEntry> {
    const { position } = this.#log
    const entry = await fetch()
    if (this.local.isValid(entry)) await this.#entries.write(entry, position, keepMs)
    return entry
  }
}
