import { isRecord, mistake } from '../model/checks'

/** A client of node-redis or of ioredis, for one server. */
export type RedisClient =
  | { sendCommand(args: string[]): Promise<unknown> }
  | { call(command: string, ...args: string[]): Promise<unknown> }

/** @internal */
export type Send = (command: string, ...args: string[]) => Promise<unknown>

const TICKS = 5

/** @internal Raw commands mean the same to both clients, unlike their `set` methods. */
export function adaptClient(client: unknown): Send {
  if (!isRecord(client) || typeof client.sendCommand !== 'function')
    throw mistake('client', 'a node-redis or ioredis client')
  if (client.isCluster === true || 'masters' in client || 'getMasterNode' in client) {
    throw mistake(
      'client',
      "a client of one server; clusters and node-redis's createSentinel are not supported",
    )
  }
  const redis = client as RedisClient
  return async (command, ...args) => {
    // Both clients would queue commands for as long as the server is away.
    if (client.isReady === false || client.status === 'reconnecting')
      throw new RedisFailure('it is not connected')
    return 'call' in redis ? redis.call(command, ...args) : redis.sendCommand([command, ...args])
  }
}

/** @internal */
export class RedisFailure extends Error {}

/** @internal Counts time in ticks, so that a busy event loop is not mistaken for a frozen server. */
export function withTimeout(send: Send, timeoutMs: number): Send {
  return (...command) =>
    new Promise((resolve, reject) => {
      let ticks = 0
      const timer = setInterval(() => {
        if (++ticks < TICKS) return
        clearInterval(timer)
        reject(new RedisFailure(`it did not answer within ${timeoutMs} ms`))
      }, timeoutMs / TICKS)
      send(...command)
        .finally(() => clearInterval(timer))
        .then(resolve, (error: unknown) => reject(explain(error)))
    })
}

/** A client's error can quote the command, so only Redis's leading error code is kept. */
function explain(error: unknown): RedisFailure {
  if (error instanceof RedisFailure) return error
  const code = isRecord(error) && typeof error.message === 'string' && /^[A-Z]{3,20}\b/.exec(error.message)
  return new RedisFailure(code ? `it answered ${code[0]}` : 'the connection failed')
}
