import type { CacheEntry, ScopedToken, UnscopedToken } from '../cache/entry'
import type { Load } from '../cache/load'
import { RENEW_AT_SHARE_OF_LIFE, type Loader } from '../cache/loader'
import type { TokenCache } from '../cache/token-cache'
import { clientOf, type Peer } from '../iam/call-context'
import { iamTimeout, invalidToken, loggedOut, type ScopedTokenError } from '../model/errors'
import type { Source } from '../model/monitor'
import type { ScopeRequest } from '../model/scope-request'
import { digest } from '../model/token'
import { hashesOf } from '../model/token-hashes'
import { Deadline } from '../util/deadline'
import type { Federation } from './federation'
import { tokenKeyOf, type Scoping, type ServiceEntry } from './scoping'
import { rethrowAsServiceRefusal } from './service-tokens'
import type { Settings } from './settings'

/** The result for a token that was admitted to a scope. */
export interface Admission {
  /** The token that the client sent. */
  token: string
  request: ScopeRequest
  scoped: CacheEntry<ScopedToken>
  /** Set if `token` is an ID token. */
  unscoped: CacheEntry<UnscopedToken> | undefined
  /** The admission of the request's service token, if it has one. */
  service: Admission | undefined
  source: Source
}

/**
 * Decides whether a token is admitted to a scope. Middleware, `exchange` and `refresh` all come through here.
 *
 * 1. A valid cache entry admits the token at once. Otherwise:
 * 2. A token on the denylist is refused, and an ID token is federated (federation.ts).
 * 3. The IAM exchanges or validates the token (scoping.ts), and the app's rules check the result (admission.ts).
 * 4. The result is cached (cache/loader.ts).
 */
export class Authenticator {
  constructor(
    private readonly cache: TokenCache,
    private readonly loader: Loader,
    private readonly federation: Federation,
    private readonly scoping: Scoping,
    private readonly settings: Pick<Settings, 'lifetime' | 'timeoutMs' | 'allowExpiredMs'>,
  ) {}

  /**
   * Returns synchronously on a cache hit, unless the Redis log has to be read first. Throws or rejects with a
   * `ScopedTokenError` if the token is not admitted.
   */
  authenticate(
    token: string,
    request: ScopeRequest,
    peer?: Peer,
    service?: Admission,
  ): Admission | Promise<Admission> {
    const catchingUp = this.cache.shared?.catchUp()
    return catchingUp
      ? catchingUp.then(() => this.#fromCacheOrIam(token, request, peer, service))
      : this.#fromCacheOrIam(token, request, peer, service)
  }

  /** Returns an earlier admission if all of its entries are still valid. Otherwise decides on its tokens again. */
  async confirm(admission: Admission, peer?: Peer): Promise<Admission> {
    const { scoped, unscoped, service } = admission
    await this.cache.shared?.catchUp()
    if (this.cache.denylist.hasAny(hashesOf(scoped.value.token).all)) throw loggedOut()
    const stillHolds = [scoped, unscoped, service?.scoped].every(
      (entry) => !entry || this.cache.isValid(entry),
    )
    return stillHolds ? admission : this.again(admission, peer)
  }

  /** Decides again on the tokens of an earlier admission, as for a new request. */
  async again({ token, request, service }: Admission, peer?: Peer): Promise<Admission> {
    const checkedService = service && (await this.again(service, peer).catch(rethrowAsServiceRefusal))
    return this.authenticate(token, request, peer, checkedService)
  }

  /** Whether the entries of an earlier admission could still admit a new request, even if they were evicted. */
  isFresh({ request, scoped, unscoped, service }: Admission): boolean {
    const { cache, settings } = this
    const freshForMs = Math.min(
      settings.lifetime.ttlMs,
      request.maxAgeMs,
      cache.shared?.maxTrustedAgeMs ?? Infinity,
    )
    return (
      scoped.checked.ageMs < freshForMs &&
      cache.isValid(scoped) &&
      (!unscoped || cache.isValid(unscoped)) &&
      (!service || this.isFresh(service))
    )
  }

  /** Returns the refusal if a token of an earlier admission has expired or logged out. It asks nobody. */
  whyEnded({ scoped, unscoped, service }: Admission): ScopedTokenError | undefined {
    for (const entry of [scoped, unscoped, service?.scoped]) {
      if (!entry || this.cache.isValid(entry)) continue
      if (entry.value.validUntil <= Date.now()) return invalidToken('The token has expired')
      if (this.cache.denylist.hasAny(entry.value.tags)) return loggedOut()
    }
    return undefined
  }

  #fromCacheOrIam(
    token: string,
    request: ScopeRequest,
    peer: Peer | undefined,
    service: Admission | undefined,
  ): Admission | Promise<Admission> {
    const textHash = digest(token)
    const unscoped = this.federation.cached(textHash)
    const serviceEntry = this.#serviceEntryFor(request, service)
    const key = tokenKeyOf(unscoped?.value.textHash ?? textHash, serviceEntry) + request.hash
    const freshForMs = Math.min(this.settings.lifetime.ttlMs, request.maxAgeMs)
    // The cache does not return the entries of a token that is on the denylist.
    const recent = this.cache.get<ScopedToken>(key, freshForMs * RENEW_AT_SHARE_OF_LIFE)
    const scoped = recent ?? this.cache.get<ScopedToken>(key, freshForMs)
    if (!scoped) return this.#fromIam(token, request, clientOf(peer), service)

    if (!recent && this.loader.claimRenewal(scoped)) {
      const load = this.scoping.loadFor(unscoped?.value.token ?? token, request, clientOf(peer), serviceEntry)
      // The error needs no handling: a refusal invalidates the entry, and after another failure it just runs out.
      this.#renew(token, load).catch(() => undefined)
    }
    return { token, request, scoped, unscoped, service, source: 'cache' }
  }

  #fromIam(
    token: string,
    request: ScopeRequest,
    client: string,
    service: Admission | undefined,
  ): Promise<Admission> {
    const deadline = new Deadline(this.settings.timeoutMs, iamTimeout)
    return this.federation.withIamToken(token, client, deadline, async (iamToken, unscoped) => {
      const load = this.scoping.loadFor(iamToken, request, client, this.#serviceEntryFor(request, service))
      const { entry: scoped, source } = await this.loader.load(load, deadline)
      // The ID token may have expired or logged out during the exchange.
      if (unscoped && unscoped.value.validUntil <= Date.now()) throw invalidToken('The ID token has expired')
      if (unscoped && this.cache.denylist.hasAny(unscoped.value.tags)) throw loggedOut()
      return { token, request, scoped, unscoped, service, source }
    })
  }

  async #renew(token: string, load: Load): Promise<void> {
    // The denylist in Redis can have a logout that this instance has missed.
    await this.federation.checkNotDenied(token)
    await this.loader.renew(load)
  }

  /**
   * Returns the service token's cache entry if the route accepts an expired user token that comes with it. Only a
   * `'from-token'` route can, because the IAM never exchanges an expired token.
   */
  #serviceEntryFor(request: ScopeRequest, service: Admission | undefined): ServiceEntry | undefined {
    return request.scope === 'from-token' && this.settings.allowExpiredMs > 0 ? service?.scoped : undefined
  }
}
