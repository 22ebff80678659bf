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
    spared: FederatedToken[] = [],
  ) {
    for (const { token } of spared) this.#calls.set(token, Promise.resolve(true))
  }

  /**
   * Denies and revokes a token, and resolves to false if that has failed. An expired token needs this only if the
   * cache still has scoped tokens for it, which some Keystone releases let outlive it.
   */
  revoke(link: StrategyLink, it: FederatedToken, mayBeValid = expiryOf(it) > Date.now()): Promise<boolean> {
    const call = this.#calls.get(it.token) ?? this.#call(link, it.token, mayBeValid)
    this.#calls.set(it.token, call)
    return call
  }

  async finish(): Promise<void> {
    await Promise.all(this.#calls.values())
  }

  async #call(link: StrategyLink, token: string, mayBeValid: boolean): Promise<boolean> {
    try {
      if (mayBeValid || (await link.isCached(token))) await link.revoke(this.req, token)
      return true
    } catch (error) {
      this.failure = error
      this.#calls.delete(token)
      return false
    }
  }
}
