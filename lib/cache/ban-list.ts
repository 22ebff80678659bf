import type { IdTokenRef } from './holding'

const MAX_BANS = 100_000

/** The ID tokens that logged out. They stay valid at their issuer, so only this list keeps them out. */
export class BanList {
  readonly #bans = new Map<string, IdTokenRef>()
  /** A ban that had to make room leaves this behind: tokens as old as it was are refused wholesale. */
  #refuseIssuedUntil = -Infinity

  add(idToken: IdTokenRef): void {
    this.#bans.set(idToken.family, idToken)
    if (this.#bans.size <= MAX_BANS) return
    const now = Date.now()
    for (const [family, ban] of this.#bans) if (ban.expiresAt <= now) this.#bans.delete(family)
    for (const [family, ban] of this.#bans) {
      if (this.#bans.size <= MAX_BANS * 0.9) break
      this.#bans.delete(family)
      this.#refuseIssuedUntil = Math.max(this.#refuseIssuedUntil, ban.issuedAt)
    }
  }

  has(idToken: IdTokenRef): boolean {
    return this.#bans.has(idToken.family) || idToken.issuedAt <= this.#refuseIssuedUntil
  }
}
