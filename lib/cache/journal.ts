const MAX_TAGS = 50_000

/**
 * Remembers at which position each tag was last withdrawn. Whoever notes the position before asking the IAM
 * can tell later whether a logout came in between, so stored and half-finished verdicts need one rule.
 */
export class Journal {
  #withdrawnAt = new Map<string, number>()
  /** Nothing is known about the time before this position, so nothing from then is trusted. */
  #floor = 0
  position = 0

  record(tags: readonly string[]): void {
    this.position++
    for (const tag of tags) {
      this.#withdrawnAt.delete(tag)
      this.#withdrawnAt.set(tag, this.position)
    }
    if (this.#withdrawnAt.size <= MAX_TAGS) return
    for (const [tag, position] of this.#withdrawnAt) {
      if (this.#withdrawnAt.size <= MAX_TAGS * 0.9) break
      this.#withdrawnAt.delete(tag)
      this.#floor = position
    }
  }

  /** Ends the trust in everything from before `position`. */
  restartAt(position: number): void {
    this.#withdrawnAt = new Map()
    this.#floor = this.position = position
  }

  isUntouched(tags: readonly string[], since: number): boolean {
    if (since === this.position) return true
    return since >= this.#floor && tags.every((tag) => (this.#withdrawnAt.get(tag) ?? 0) <= since)
  }
}
