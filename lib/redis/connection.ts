import type { Monitor } from '../model/monitor'
import type { Adapter, Reply } from './client'
import { failureOf, NOT_CONNECTED, timedOut, type Failure } from './failures'
import { PROBE } from './scripts'

const MAX_COMMAND_MS = 250
const TICKS = 5

/** The name of a command or the text of a script, then its only key, then its arguments. */
type Command = [name: string | { lua: string }, key: string, ...args: (string | number)[]]

/** Sends commands with a time limit, reports failures, and tracks whether Redis is reachable. */
export class Connection {
  /** A command gets only part of the request's timeout, so that a frozen Redis leaves time to call the IAM. */
  readonly commandMs: number
  /** The current failure. In a Cluster, its key identifies the shard that has to recover. */
  #failure: { key: string; isUnreachable: boolean } | undefined
  /** The explanations that `store_error` has carried since Redis last recovered. */
  readonly #reported = new Set<string>()
  #hasCheckedKeyPrefix = false
  #closed = false

  constructor(
    readonly client: Adapter,
    timeoutMs: number,
    private readonly monitor: Monitor,
  ) {
    this.commandMs = Math.min(MAX_COMMAND_MS, timeoutMs / 4)
  }

  /** True from the first command that gets no reply until Redis replies for that key. Requests skip Redis meanwhile. */
  get isDown(): boolean {
    return this.#closed || this.#failure?.isUnreachable === true
  }

  /** Sends a command on behalf of a request. Returns undefined if it fails, or at once if Redis is down. */
  async try(...command: Command): Promise<Reply | undefined> {
    return this.isDown ? undefined : this.send(command)
  }

  /** Sends a command even while Redis counts as down. If it fails, reports the cause and returns undefined. */
  async send([name, key, ...rest]: Command, timeoutMs = this.commandMs): Promise<Reply | undefined> {
    if (this.#closed) return undefined
    if (this.client.isDisconnected) return this.#failed(key, NOT_CONNECTED)
    const args = [key, ...rest.map(String)]
    const command: [string, ...string[]] =
      typeof name === 'string' ? [name, ...args] : ['EVAL', name.lua, '1', ...args]
    try {
      const reply = await within(timeoutMs, this.client.send(key, command))
      if (reply === undefined) return this.#failed(key, timedOut(timeoutMs))
      // Redis counts as reachable again at once, before the poller calls `recover`. The reply may show a gap in the
      // log, and requests must then be able to read the denylist keys.
      if (this.#failure?.key === key) this.#failure.isUnreachable = false
      if (this.client.keyPrefix !== '' && !this.#hasCheckedKeyPrefix) void this.#checkKeyPrefix(key)
      return reply
    } catch (error) {
      return this.#failed(key, failureOf(error, command[0]))
    }
  }

  /** Clears the current failure and emits `store_recovered`, if Redis accepts a write to the key that failed. */
  async recover(): Promise<void> {
    const failure = this.#failure
    if (!failure || (await this.send([PROBE, failure.key])) === undefined) return
    this.#failure = undefined
    this.#reported.clear()
    this.monitor.storeRecovered()
  }

  close(): void {
    this.#closed = true
  }

  #failed(key: string, { explanation, isUnreachable, needsOperator }: Failure): Reply | undefined {
    // One outage causes one event. The exception is a cause that an operator has to fix: an earlier failure,
    // such as a client that was still connecting, must not hide it.
    const isNew = !this.#failure || (needsOperator && !this.#reported.has(explanation))
    if (isNew && !this.#closed) {
      this.#reported.add(explanation)
      const extent = isUnreachable ? 'not' : 'only partly'
      this.monitor.storeError(`Redis is ${extent} in use for now: ${explanation}.`)
    }
    // In a Cluster, an error reply from one shard must not replace the failure of another that is unreachable.
    if (isUnreachable || !this.isDown || this.#failure?.key === key) this.#failure = { key, isUnreachable }
    return undefined
  }

  /**
   * Warns if the client does not apply its `keyPrefix` to the store's keys. That depends on the client's
   * version, so the check asks Redis which key arrived. The store does not add the prefix itself, because it
   * would then miss the keys and logouts of instances that run an earlier release.
   */
  async #checkKeyPrefix(key: string): Promise<void> {
    this.#hasCheckedKeyPrefix = true
    const received = await this.client.send(key, ['EVAL', 'return KEYS[1]', '1', key]).catch(() => undefined)
    if (received !== key) return
    process.emitWarning(
      "passport-scoped-token: this Redis client does not apply its keyPrefix to the store's keys, and another " +
        "version of the client may. Instances that differ in this miss each other's logouts. Pass redisStore a " +
        'client without keyPrefix, which keeps the keys where they are. To separate apps, use the option prefix.',
      { code: 'SCOPED_TOKEN_REDIS' },
    )
  }
}

/**
 * Waits for `work`, and returns undefined if it takes longer than `timeoutMs`. The time is counted in several
 * timer ticks, so that one long block of the event loop is not taken for a frozen server.
 */
export function within<T>(timeoutMs: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    let ticks = 0
    const timer = setInterval(() => {
      if (++ticks < TICKS) return
      clearInterval(timer)
      resolve(undefined)
    }, timeoutMs / TICKS)
    work.finally(() => clearInterval(timer)).then(resolve, reject)
  })
}
