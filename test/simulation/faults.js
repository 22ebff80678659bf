// Decides how each call to the store, the provider or the IAM goes.

const { sleep } = require('./machine')

/**
 * The kinds of fault:
 * - `fail`: the call has no effect, and gets an error.
 * - `throttle`: like `fail`, with 429 and `Retry-After`.
 * - `lose`: the call takes effect, but its response is lost.
 * - `slow call`, `slow response`: the call takes effect late, or its response arrives late.
 */
const KINDS = {
  store: ['fail', 'fail', 'lose', 'slow call', 'slow call', 'slow response'],
  provider: ['fail', 'throttle', 'lose', 'slow call', 'slow response', 'slow response'],
  iam: ['fail', 'fail', 'lose', 'slow call', 'slow response'],
}

class Faults {
  #planned = []
  /** When the last faulty call to each server ended, or will end. */
  lastFault = {}

  constructor(random, log) {
    Object.assign(this, { random, log, storeMs: random.pick([0, 0, 4, 120]) })
  }

  /** Plans a fault that begins at one of the next calls, and may last for some time. Without `instance`, it hits all. */
  add(server, instance, fixed) {
    const { between, chance, pick } = this.random
    const fault = {
      server,
      instance,
      kind: pick(KINDS[server]),
      delayMs: pick([150, 900, 3000, 5200, 12_000]),
    }
    fault.callsBefore = chance(0.2) ? 0 : between(0, server === 'store' ? 32 : 1)
    fault.lastsMs = pick([0, 0, 0, 1000, 4000, 15_000])
    this.#planned.push({ ...fault, ...fixed })
  }

  clear() {
    this.#planned = []
  }

  /** Runs a call. Resolves to the result of `effect`, or to the kind of the fault that replaced it. */
  async run(server, instance, description, effect) {
    const fault = this.#planned
      .filter((it) => it.server === server && (it.instance ?? instance) === instance)
      .find((it) => (it.until ? Date.now() < it.until : it.callsBefore-- === 0))
    if (fault) fault.until ??= Date.now() + fault.lastsMs
    const { kind = '', delayMs = 0 } = fault ?? {}
    const slowMs = kind.startsWith('slow') ? delayMs : 0
    if (fault) {
      this.lastFault[server] = Math.max(this.lastFault[server] ?? 0, Date.now() + slowMs)
      this.log(`${instance.name}: ${description} gets the fault "${kind}" ${slowMs || ''}`)
    }
    const usualMs = this.random.between(0, server === 'store' ? this.storeMs : 30)
    const beforeMs = usualMs + (kind === 'slow call' ? slowMs : 0)
    if (beforeMs > 0) await sleep(beforeMs)
    if (kind === 'fail' || kind === 'throttle') return { fault: kind }
    const result = effect()
    if (kind === 'slow response') await sleep(slowMs)
    return kind === 'lose' ? { fault: kind } : { result }
  }
}

module.exports = { Faults }
