import type { Verdict } from './entry'

const MAX_POOLED_CHARACTERS = 2_000_000

/**
 * Lets verdicts share the parts that are equal, such as a project's catalog. That saves memory, and garbage
 * collections with it. It is safe because requests get copies or frozen values, never a part to change.
 */
export class PartPool {
  readonly #parts = new Map<string, unknown>()
  #characters = 0

  compact(verdict: Verdict): void {
    const { user } = verdict
    user.domain = this.#share(user.domain)
    user.groups = this.#share(user.groups)
    user.roles = this.#share(user.roles)
    user.scope = this.#share(user.scope)
    verdict.methods = this.#share(verdict.methods)
    verdict.catalog = this.#share(verdict.catalog)
  }

  #share<T>(part: T): T {
    const json = JSON.stringify(part)
    if (this.#parts.has(json)) return this.#parts.get(json) as T
    this.#characters += json.length
    if (this.#characters > MAX_POOLED_CHARACTERS) {
      this.#parts.clear()
      this.#characters = json.length
    }
    this.#parts.set(json, part)
    return part
  }
}
