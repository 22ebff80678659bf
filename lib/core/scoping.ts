import { scopedTokenTag, userTag, type CacheEntry, type ScopedToken } from '../cache/entry'
import type { Load } from '../cache/load'
import type { Refusals } from '../cache/refusals'
import type { TokenCache } from '../cache/token-cache'
import type { CallContext } from '../iam/call-context'
import { rejectedToken, type IamClient, type IssuedToken } from '../iam/client'
import { lacksSignInMethod } from '../iam/token-body'
import { hasReason, isRefusal, UserRefusal } from '../model/errors'
import type { Scope } from '../model/scope'
import type { ScopeRequest } from '../model/scope-request'
import { digest } from '../model/token'
import { hashesOf } from '../model/token-hashes'
import { copyUser } from '../model/user'
import type { Deadline } from '../util/deadline'
import { isoTime } from '../util/time'
import { admit, exchangeRefused, type AdmissionRules } from './admission'
import type { Settings } from './settings'

/** The cache entry of a service token that may get an expired user token admitted. */
export type ServiceEntry = CacheEntry<ScopedToken>

/**
 * Returns the part of a cache key that identifies the token. Entries that accept an expired token have the service
 * token in their key, so no request without that service token can find them, on any release.
 */
export function tokenKeyOf(textHash: string, service: ServiceEntry | undefined): string {
  return service ? textHash + service.key : textHash
}

/** Gets a scoped token from the IAM and checks it: by an exchange, or on a `'from-token'` route by validation. */
export class Scoping {
  constructor(
    private readonly iam: IamClient,
    private readonly cache: TokenCache,
    private readonly refusals: Refusals,
    private readonly settings: AdmissionRules & Pick<Settings, 'lifetime' | 'catalog' | 'allowExpiredMs'>,
  ) {}

  /** Describes the load for an IAM token and a route. The loader runs it, and caches its result or its refusal. */
  loadFor(token: string, request: ScopeRequest, client: string, service?: ServiceEntry): Load<ScopedToken> {
    const hashes = hashesOf(token)
    const tokenKey = tokenKeyOf(digest(token), service)
    const key = tokenKey + request.hash
    const allowExpiredMs = service ? this.settings.allowExpiredMs : 0

    const fetch = async (deadline: Deadline): Promise<ScopedToken> => {
      const context = this.contextFor(hashes.decoded, client, deadline, key)
      const facts = await (request.scope === 'from-token'
        ? this.#validate(token, context, service)
        : this.#exchange(token, request.scope, load, context))
      const scope = admit(facts, request, this.settings, allowExpiredMs)
      return {
        kind: 'scoped',
        token: facts.token,
        issuedToUs: request.scope !== 'from-token',
        expiresAt: facts.expiresAt,
        validUntil: facts.expiresAt + allowExpiredMs,
        lookupHashes: hashes.lookup,
        tags: [...hashes.all, this.refusals.tagOf(key), userTag(facts.user.id), scopedTokenTag(facts.token)],
        // V8 creates a hidden class for each result of a spread. Copies share one, which is smaller and faster.
        user: copyUser({ ...facts.user, roles: facts.roles, scope, expires_at: isoTime(facts.expiresAt) }),
        methods: facts.methods,
        issuedAt: facts.issuedAt,
        passwordExpiresAt: facts.passwordExpiresAt,
        catalog: this.settings.catalog ? facts.catalog : null,
        accessRules: facts.accessRules,
      }
    }
    const load = {
      key,
      tokenKey,
      lookupHash: hashes.decoded,
      acceptsExpired: service !== undefined,
      lifetime: this.settings.lifetime,
      maxAgeMs: request.maxAgeMs,
      fetch,
    }
    return load
  }

  /** Chooses the priority of a call, so that tokens which the cache knows go ahead of unknown ones. */
  contextFor(decodedHash: string, client: string, deadline: Deadline, key?: string): CallContext {
    const entry = key === undefined ? undefined : this.cache.peek(key, Infinity)
    const isRenewal = entry !== undefined && this.cache.stateOf(entry) !== 'invalid'
    const priority = isRenewal ? 'cached' : this.cache.knows(decodedHash) ? 'known' : 'unknown'
    return { priority, client, decodedHash, deadline }
  }

  /**
   * Validates the token with the token's own authority. Only if that fails does the service token ask the IAM about
   * it. So the service account needs the permission to validate others' tokens only for tokens that have expired.
   */
  async #validate(token: string, context: CallContext, service?: ServiceEntry): Promise<IssuedToken> {
    const facts =
      (await this.iam.validate(token, context, service !== undefined)) ??
      (service && (await this.iam.validateExpired(token, service.value.token, context)))
    if (!facts) throw rejectedToken()
    return { ...facts, token }
  }

  async #exchange(token: string, scope: Scope, load: Load, context: CallContext): Promise<IssuedToken> {
    const issued = await this.iam.exchange(token, scope, context).catch(async (error: unknown) => {
      if (!hasReason(error, 'scope_denied')) throw error
      // The IAM has named the cause. The validation adds the user, for the events.
      const { user } = await this.#ownerOfRefused(token, load, context)
      throw new UserRefusal(error.code, error.message, user)
    })
    if (!issued) throw exchangeRefused(await this.#ownerOfRefused(token, load, context))
    const mayComeFromEc2 = this.settings.allowLocalUsers && lacksSignInMethod(issued.user, issued.methods)
    if (issued.delegated || !mayComeFromEc2) return issued
    // The issued token does not show whether it came from an EC2 token, so the incoming token is validated. Keystone
    // does not let an EC2 token validate itself, so a refused validation also counts as a delegated token.
    const incoming = await this.iam.validate(token, context)
    return { ...issued, delegated: incoming?.delegated ?? true }
  }

  /** Validates a token that the IAM would not exchange. An invalid one gets 401 here, and a valid one 403 later. */
  async #ownerOfRefused(token: string, load: Load, context: CallContext): Promise<IssuedToken> {
    // The entry is invalidated first. If the validation hangs, it would otherwise serve as a stale entry.
    await this.refusals.invalidate(load, 'scope')
    return this.#validate(token, context).catch(async (error: unknown) => {
      // The validation failed, so the token itself may be what the IAM refused.
      if (!isRefusal(error)) await this.refusals.invalidate(load, 'token')
      // The ID token behind a withdrawn unscoped token is federated again, so this refusal is not the final outcome.
      if (hasReason(error, 'invalid_token') && this.#isCachedUnscoped(load)) context.forgive?.()
      throw error
    })
  }

  #isCachedUnscoped({ lookupHash }: Load): boolean {
    const entries = this.cache.localEntriesOf(lookupHash)
    return entries.some((entry) => entry.value.kind === 'unscoped' && this.cache.isValid(entry))
  }
}
