import { setTimeout as sleep } from 'node:timers/promises'
import type { Held, Notice } from '../cache/holding'
import type { Checked, SharedCache, SharedLoad, StoreContext } from '../cache/store'
import { withTimeout, type Send } from './connection'
import { NoticeLog, type Place } from './notice-log'
import { WRITE_ENTRY } from './scripts'
import { Sealer } from './sealer'

const MAX_COMMAND_MS = 250
const MAX_LEASE_MS = 1000
const WAIT_MS = 25
const MAX_CLOCK_SKEW_MS = 2000
const GAVE_UP = 'gave-up'

type Stored = Checked & Place

/** Entries in Redis, and the lock under which one instance exchanges for all. */
export class RedisCache implements SharedCache {
  readonly #send: Send
  readonly #sealer: Sealer
  readonly #log: NoticeLog
  readonly #leaseMs: number

  constructor(
    send: Send,
    secret: Buffer,
    prefix: string,
    private readonly context: StoreContext,
  ) {
    // Shares of the timeout, so that a frozen Redis or a dead lock holder leaves time to ask the IAM.
    this.#send = withTimeout(send, Math.min(MAX_COMMAND_MS, context.timeoutMs / 4))
    this.#leaseMs = Math.ceil(Math.min(MAX_LEASE_MS, context.timeoutMs / 3))
    this.#sealer = new Sealer(secret, context.baseUrl, prefix)
    this.#log = new NoticeLog(this.#send, this.#sealer, context)
  }

  get inSync(): boolean {
    return this.#log.inSync
  }

  async catchUp(): Promise<void> {
    if (!this.#log.isDown) await this.#log.sync()
  }

  async load(load: SharedLoad): Promise<Checked | undefined> {
    const name = this.#sealer.name('entry', this.context.rules, load.key)
    const lock = this.#sealer.name('lock', name)
    const { offer, deadline } = load
    const look = async (): Promise<Checked | undefined> => {
      const stored = await this.#read(name)
      return stored && this.#isLive(stored) && offer?.(stored) ? stored : undefined
    }

    while (offer && !this.#log.isDown) {
      const found = await look()
      if (found) return found
      if (await this.#try('SET', lock, 'busy', 'NX', 'PX', String(this.#leaseMs))) {
        // The last holder may have finished between the look and the lock.
        return this.#holding(lock, async () => (await look()) ?? this.#produce(name, load))
      }
      // After a refusal or a failure the waiters ask side by side, not one after the other.
      if ((await this.#try('GET', lock)) === GAVE_UP) break
      if (deadline.remainingMs <= WAIT_MS) throw deadline.error()
      await sleep(WAIT_MS)
    }
    return this.#produce(name, load)
  }

  async held(family: string): Promise<{ value: Held; live: boolean }[]> {
    const names = await this.#try('SMEMBERS', this.#sealer.name('held', family))
    const entries = await Promise.all(
      [...((names ?? []) as Iterable<string>)].map((name) => this.#read(name)),
    )
    return entries.flatMap((stored) =>
      stored?.value.families.includes(family) ? { value: stored.value, live: this.#isLive(stored) } : [],
    )
  }

  publish(notice: Notice): Promise<void> {
    return this.#log.publish(notice)
  }

  async isBanned(family: string): Promise<boolean> {
    return (await this.#try('EXISTS', this.#sealer.name('ban', family))) === 1
  }

  close(): void {
    this.#log.close()
  }

  /** The lease is short and renewed, so it lapses soon after its holder dies, however slow the IAM is. */
  async #holding<T>(lock: string, work: () => Promise<T>): Promise<T> {
    const heartbeat = setInterval(
      () => void this.#try('PEXPIRE', lock, String(this.#leaseMs)),
      this.#leaseMs / 4,
    )
    try {
      const result = await work()
      void this.#try('DEL', lock)
      return result
    } catch (error) {
      void this.#try('SET', lock, GAVE_UP, 'PX', String(WAIT_MS * 8))
      throw error
    } finally {
      clearInterval(heartbeat)
    }
  }

  async #produce(name: string, { produce, keepMs }: SharedLoad): Promise<Checked | undefined> {
    const { place } = this.#log
    const checked = await produce()
    if (!checked) return undefined
    const { value, checkedAt } = checked
    const lifetimeMs = Math.floor(Math.min(checkedAt + keepMs, value.validUntil) - Date.now())
    if (lifetimeMs > 0) {
      const keys = [name, ...value.families.map((family) => this.#sealer.name('held', family))]
      const sealed = this.#sealer.seal(name, { ...checked, ...place } satisfies Stored)
      await this.#try('EVAL', WRITE_ENTRY, String(keys.length), ...keys, sealed, String(lifetimeMs), name)
    }
    return checked
  }

  async #read(name: string): Promise<Stored | undefined> {
    // Only an instance with the secret can have sealed it, so its shape needs no check.
    return this.#sealer.open(name, await this.#try('GET', name)) as Stored | undefined
  }

  #isLive(stored: Stored): boolean {
    return (
      this.inSync &&
      stored.checkedAt <= Date.now() + MAX_CLOCK_SKEW_MS &&
      this.#log.isUntouched(stored.value.tags, stored)
    )
  }

  /** Gives undefined when Redis cannot help. */
  async #try(command: string, ...args: string[]): Promise<unknown> {
    if (this.#log.isDown) return undefined
    try {
      return await this.#send(command, ...args)
    } catch (error) {
      this.#log.failed(error)
      return undefined
    }
  }
}
