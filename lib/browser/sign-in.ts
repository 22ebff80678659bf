import type { Request } from 'express'
import type { FederatedToken } from '../core/sign-in'
import type { RouterParts } from './registry'
import type { Revocations } from './revocations'
import { expiryOf, type StoredSignIn } from './stored-sign-in'

/**
 * A sign-in in a request's session. This class serves the sign-ins that live in the session alone. Those with renewal
 * or back-channel logout have a record in the store, and use the subclass `TrackedSignIn`.
 */
export class SignIn {
  constructor(
    protected readonly req: Request,
    /** The session field. */
    readonly key: string,
    readonly stored: StoredSignIn,
    /** The router that made the sign-in. Its tokens must go to that router's cloud and no other. */
    readonly router: RouterParts,
  ) {}

  /** Whether the token that the request got has expired since, although the sign-in can go on with a new one. */
  get needsNewToken(): boolean {
    return false
  }

  /** The token to use now. Undefined means the token in the session. */
  token(): Promise<string> | undefined {
    return undefined
  }

  /** When the sign-in ends if no further request comes. It makes no call to the IAM or the provider. */
  expiry(): Promise<number> {
    return Promise.resolve(expiryOf(this.stored))
  }

  /** The IAM tokens that a logout has to revoke, oldest first. */
  tokens(): Promise<FederatedToken[]> {
    const { token, expires_at, earlier = [] } = this.stored
    return Promise.resolve([...earlier, { token, expires_at }])
  }

  /** Logs out. It rejects only if the store fails, and `revocations` has the IAM's result. */
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- The subclass needs it.
  end(revocations: Revocations, _ending?: { goesToProvider: boolean }): Promise<void> {
    const { link } = this.router
    // An app may have stored the token without its expiry.
    void revocations.revoke(link, this.stored, true)
    for (const token of this.stored.earlier ?? []) void revocations.revoke(link, token)
    return Promise.resolve()
  }

  /** Ends a sign-in that the same user has replaced. `revocations` spares the tokens that `successor` took over. */
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- The subclass needs it.
  async replace(revocations: Revocations, _successor: StoredSignIn): Promise<void> {
    for (const token of await this.tokens()) void revocations.revoke(this.router.link, token)
  }
}
