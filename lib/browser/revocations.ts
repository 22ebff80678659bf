import type { Request } from 'express'
import type { FederatedToken } from '../core/sign-in'
import { expiryOf } from './stored-sign-in'
import type { StrategyLink } from './strategy-link'

/** The IAM calls of one logout. The session and the record often hold the same token, which is revoked only once. */
export class Revocations {
  /** The error of a call that has failed. */
  failure: unknown
  readonly #calls = new Map<string, Promise<boolean>>()

  /** @param spared Tokens that this logout must leave valid. */
  constructor(
    private readonly req: Request,
    private readonly spared: FederatedToken[] = [],
  ) {}

  /**
   * Denies and revokes a token, and resolves to false if that has failed. An expired token needs this only if the
   * cache still has scoped tokens for it, which some Keystone releases let outlive it.
   */
  revoke(link: StrategyLink, it: FederatedToken, mayBeValid = expiryOf(it) > Date.now()): Promise<boolean> {
    if (this.spared.some(({ token }) => token === it.token)) return Promise.resolve(true)
    // The session's copy of a token can have an earlier expiry than the record's, which must not hide the token.
    const key = `${String(mayBeValid)} ${it.token}`
    const call = this.#calls.get(key) ?? this.#call(link, it.token, mayBeValid, key)
    this.#calls.set(key, call)
    return call
  }

  async finish(): Promise<void> {
    await Promise.all(this.#calls.values())
  }

  async #call(link: StrategyLink, token: string, mayBeValid: boolean, key: string): Promise<boolean> {
    try {
      if (mayBeValid || (await link.isCached(token))) await link.revoke(this.req, token)
      return true
    } catch (error) {
      this.failure = error
      this.#calls.delete(key)
      return false
    }
  }
}
