import { unscopedTokensIn, type CacheEntry } from '../cache/entry'
import type { Refusals } from '../cache/refusals'
import type { TokenCache } from '../cache/token-cache'
import type { CallContext } from '../iam/call-context'
import type { IamClient } from '../iam/client'
import type { TokenFacts } from '../iam/token-body'
import { hasReason, iamTimeout, TokenTooLong } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { digest, type IdTokenRef } from '../model/token'
import { hashesOf } from '../model/token-hashes'
import type { EventUser } from '../model/user'
import { Deadline } from '../util/deadline'
import { Denier, provesReal, type PublishResult } from './denier'
import type { Federation } from './federation'
import type { HeldTokens } from './held-tokens'
import type { Settings } from './settings'

// The longest lifetime that either cloud gives a token by default.
const UNCONFIRMED_DENIAL_MS = 86_400_000

/** The state of one logout. Its steps record their results here, so that a failed step does not stop the others. */
interface Progress {
  client: string
  deadline: Deadline
  user: EventUser | undefined
  revokedAtIam: boolean
  published: PublishResult[]
  failures: unknown[]
}

/**
 * Logs a token out, in these steps:
 *
 * 1. If the token is cached, deny it and the tokens that the app holds for it. From then on the app refuses them.
 * 2. Validate the token. A token that was not cached is denied now, unless the IAM says that it is invalid.
 * 3. Revoke the token, and the tokens that the app holds for it, at the IAM.
 * 4. Invalidate the user's other cache entries.
 *
 * For an ID token, steps 2 to 4 apply to the unscoped token that the IAM issued for it.
 */
export class Logout {
  readonly #denier: Denier
  readonly #inProgress = new Set<Promise<void>>()

  constructor(
    private readonly iam: IamClient,
    private readonly cache: TokenCache,
    private readonly refusals: Refusals,
    private readonly federation: Federation,
    private readonly heldTokens: HeldTokens,
    private readonly monitor: Monitor,
    private readonly settings: Pick<Settings, 'timeoutMs' | 'allowExpiredMs'>,
  ) {
    this.#denier = new Denier(cache)
  }

  /** Runs all steps and sends the `logout` event. Then it rejects with the first failure, if there was one. */
  revoke(token: string, client: string): Promise<void> {
    return this.#run(client, async (progress) => {
      const iamToken = this.federation.isIdToken(token) ? await this.#denyIdToken(token, progress) : token
      if (iamToken !== undefined) await this.#logOut(iamToken, progress)
      const { user, revokedAtIam, failures } = progress
      const announced = await this.#isPublished(progress)
      this.monitor.logout(user, { revokedAtIam: revokedAtIam && failures.length === 0, announced })
      if (failures.length > 0) throw failures[0]
    })
  }

  /** Only denies an ID token, and the tokens that the app holds for it. It sends no event. */
  deny(idToken: string, client: string): Promise<void> {
    return this.#run(client, async (progress) => {
      await this.#denyIdToken(idToken, progress)
      await this.#isPublished(progress)
    })
  }

  /** Returns a promise that resolves when the logouts in progress have ended, or undefined if there are none. */
  whenIdle(): Promise<unknown> | undefined {
    return this.#inProgress.size > 0 ? Promise.allSettled(this.#inProgress) : undefined
  }

  #run(client: string, steps: (progress: Progress) => Promise<void>): Promise<void> {
    const run = async (): Promise<void> => {
      // The log shows whether another instance has already done some of the steps.
      await this.cache.shared?.catchUp()
      const deadline = new Deadline(this.settings.timeoutMs, iamTimeout)
      await steps({ client, deadline, user: undefined, revokedAtIam: true, published: [], failures: [] })
    }
    const running = run().finally(() => this.#inProgress.delete(running))
    this.#inProgress.add(running)
    return running
  }

  /**
   * Returns an unscoped token that the IAM issued for the ID token, if the cache has one. Each encoding of the ID
   * token has an unscoped token of its own. One is enough, because `#logOut` finds the others through it.
   */
  async #denyIdToken(token: string, progress: Progress): Promise<string | undefined> {
    let idToken: IdTokenRef
    try {
      // A cached ID token has been verified. It may have expired since, while its unscoped token is still valid.
      const [cached] = unscopedTokensIn(await this.heldTokens.find([digest(token)]))
      idToken = cached?.idToken ?? (await this.federation.verify(token, progress.deadline)).ref
    } catch (error) {
      if (hasReason(error, 'invalid_token')) return undefined
      progress.failures.push(error)
      progress.published.push(this.#denier.denyUnconfirmed(token, Date.now() + UNCONFIRMED_DENIAL_MS))
      return undefined
    }
    const held = await this.heldTokens.find([idToken.signedPartHash])
    const iamTokens = [...new Set(unscopedTokensIn(held).map((it) => it.token))]
    progress.published.push(this.#denier.deny({ iamTokens, idToken, held }))
    return iamTokens[0]
  }

  async #logOut(token: string, progress: Progress): Promise<void> {
    const { published, deadline } = progress
    const { decoded, lookup } = hashesOf(token)
    let held = await this.heldTokens.find(lookup)
    // If an entry proves that the token is real, its denial does not have to wait for the IAM.
    const isCached = provesReal(held, token)
    if (isCached) published.push(this.#denier.deny({ iamTokens: [token], held }))

    // Every logout has at least the priority `known`, so it does not wait behind requests with unknown tokens. The
    // logout of a cached token has a priority of its own, so logouts of invalid tokens cannot delay it.
    const context: CallContext = {
      priority: isCached ? 'cached' : 'known',
      client: `logout ${progress.client}`,
      decodedHash: decoded,
      // If the validation hangs, the other half of the time is left for the revocation.
      deadline: new Deadline(deadline.remainingMs / 2, () => deadline.error()),
    }
    const { facts, isInvalid } = await this.#validate(token, context)
    // Requests may have used the token during the validation.
    this.refusals.invalidatePending(decoded)
    held = [...new Set([...held, ...this.heldTokens.findLocal(lookup)])]
    const isReal = facts !== undefined || provesReal(held, token)
    if (!isReal) held = []

    if (isReal) {
      published.push(this.#denier.deny({ iamTokens: [token], expiresAt: facts?.expiresAt, held }))
    } else if (!isInvalid) {
      published.push(this.#denier.denyUnconfirmed(token, Date.now() + UNCONFIRMED_DENIAL_MS))
    } else if (this.settings.allowExpiredMs > 0) {
      // The token may have just expired, and then a service token could still get it admitted. Its denial expires now,
      // but the denylist keeps every denial for `allowExpiredMs` longer, which covers that time.
      published.push(this.#denier.denyUnconfirmed(token, Date.now()))
    }

    const user = facts?.user ?? held.find(({ value }) => value.user)?.value.user
    progress.user ??= user
    const revocation = await this.#revokeAtIam(token, held, { ...context, deadline }, progress)
    // A token that was already invalid is no reason to disturb the user's other sign-ins.
    if (user && !isInvalid) published.push(this.#denier.invalidateUser(user.id, token, revocation))
  }

  /** Never throws. If the IAM could not check the token, `facts` is undefined and `isInvalid` is false. */
  async #validate(token: string, context: CallContext): Promise<{ facts?: TokenFacts; isInvalid: boolean }> {
    try {
      const facts = await this.iam.validate(token, context).catch((error: unknown) => {
        // A token that is too long for a header can still be confirmed by an exchange, which sends it in the body. A
        // repeated logout skips this step, because each exchange creates one more token that is too long to revoke.
        if (!(error instanceof TokenTooLong) || this.cache.denylist.hasAny([context.decodedHash])) throw error
        return this.iam.exchange(token, undefined, context)
      })
      return { facts, isInvalid: facts === undefined }
    } catch {
      return { isInvalid: false }
    }
  }

  /** Revokes the token and the held tokens at the same time. Returns how the call for the token itself ended. */
  async #revokeAtIam(
    token: string,
    held: CacheEntry[],
    context: CallContext,
    progress: Progress,
  ): Promise<'done' | 'failed'> {
    const scoped = held.filter(({ value }) => value.kind === 'scoped' && value.issuedToUs)
    const otherUnscoped = new Set(unscopedTokensIn(held).map((it) => it.token))
    otherUnscoped.delete(token)
    const outcomes = await Promise.allSettled([
      this.heldTokens.revokeOne(token, context),
      this.heldTokens.revoke(scoped, context),
      ...[...otherUnscoped].map((it) => this.heldTokens.revokeOne(it, context)),
    ])
    for (const outcome of outcomes) if (outcome.status === 'rejected') progress.failures.push(outcome.reason)
    if (outcomes.every((outcome) => outcome.status === 'fulfilled' && outcome.value)) {
      // The other entries are deleted only now, because a retry needs them to find the scoped tokens.
      const rest = held.filter(({ value }) => value.kind === 'unscoped' || !value.issuedToUs)
      await Promise.all(rest.map((entry) => this.cache.delete(entry)))
    } else {
      progress.revokedAtIam = false
    }
    return outcomes[0].status === 'fulfilled' ? 'done' : 'failed'
  }

  /** Returns whether Redis has the logout, or null without a store. */
  async #isPublished({ published }: Progress): Promise<boolean | null> {
    const { shared } = this.cache
    const changes = published.filter((change) => change !== undefined)
    if (!shared) return null
    // A repeated logout changes nothing, but the changes of the first one may still be waiting for Redis.
    return changes.length === 0 ? !shared.hasUnpublished : (await Promise.all(changes)).every(Boolean)
  }
}
