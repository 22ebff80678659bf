import type { IncomingMessage } from 'node:http'
import type { Request } from 'express'
import type { AuthenticateOptions, StrategyCreatedStatic } from 'passport'
import CustomStrategy from 'passport-custom'
import { userTag } from '../cache/entry'
import type { ScopedAuth, ScopedAuthInfo } from '../core/auth-info'
import { closeCore } from '../core/core'
import type { FederatedToken, FederationInput } from '../core/sign-in'
import type { ScopeList } from '../iam/scope-list'
import { rethrowCopy } from '../model/errors'
import type { ScopedTokenStats } from '../model/events'
import type { RequestedScope, Scope } from '../model/scope'
import { readToken } from '../model/token'
import type { ScopedUser } from '../model/user'
import { text } from '../util/checks'
import { authorize, exchange, refresh, tokenOf, watch } from './direct-calls'
import { federate } from './federate'
import { authenticateForPassport, scopeMiddleware } from './middleware'
import type { RequireScopeOptions, ScopedTokenOptions } from './options'
import type { Middleware } from './refuse'
import type { RouteOptions, RouteScope } from './route'
import { createState, STATE, type State } from './state'
import type { VerifyFunction, VerifyFunctionWithRequest } from './verify'

// The typings of passport-custom fix `name` to 'custom'.
const Base = CustomStrategy as unknown as new (unused: () => void) => { name: string }

/** A Passport strategy that exchanges a request's token for one that is scoped to the route's project or domain. */
export class ScopedTokenStrategy extends Base {
  /** @internal Not a `#private` field, because Passport copies a strategy with `Object.create`, which loses those. */
  declare readonly [STATE]: State

  /** With `passReqToCallback: true`, `verify` gets the request as its first argument, as in other strategies. */
  constructor(options: ScopedTokenOptions & { passReqToCallback: true }, verify: VerifyFunctionWithRequest)
  /**
   * @param verify Maps the normalized user to the app's own user, or refuses the request. It runs on every request.
   * @throws TypeError that names an invalid or unknown option.
   *
   * @example
   * ```ts
   * import { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * export const iam = new ScopedTokenStrategy({ authUrl: 'https://keystone.example.com/v3', allowedDomains: ['a1b2'] })
   * ```
   */
  constructor(options: ScopedTokenOptions & { passReqToCallback?: false }, verify?: VerifyFunction)
  constructor(options: unknown, verify?: unknown) {
    super(() => undefined)
    const state = createState(options, verify)
    // The property is not enumerable, so that printing the strategy shows no cached token.
    Object.defineProperty(this, STATE, { value: state })
    this.name = state.name
  }

  /**
   * Returns middleware that admits a request to `scope`, and sets `req.user` and `req.authInfo`. It responds to a
   * refused request with JSON.
   * @throws if the scope is malformed, or if it comes from the request and `allowedDomains` is not set.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import { requireRole, type ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy
   *
   * const inProject = iam.requireScope((req) => ({ project: { id: req.params.id } }))
   * express().get('/projects/:id', inProject, requireRole('member'), (req, res) => void res.json(req.user))
   * ```
   */
  requireScope(scope?: RouteScope, options?: RequireScopeOptions): Middleware {
    return scopeMiddleware(this[STATE], scope, options)
  }

  /**
   * Passport calls this method. After a 401 or 403, the next strategy in a chain gets its turn.
   *
   * @example
   * ```ts
   * import passport from 'passport'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy
   *
   * export const inShop = passport.use(iam).authenticate(['scoped-token', 'jwt'], { tokenScope: { project: { id: 'c3d4' } } })
   * ```
   */
  authenticate(req: Request, options: AuthenticateOptions = {}): void {
    authenticateForPassport(this[STATE], this as unknown as StrategyCreatedStatic, req, options)
  }

  /**
   * Makes all the checks of `requireScope`, but leaves `req.user` and `req.authInfo` alone. Use it for a second scope,
   * in a GraphQL resolver, on a WebSocket's upgrade request, or in a job that outlives the response. It needs
   * `allowedDomains`. `user` is the result of `verify`, if there is one. Rejects with a `ScopedTokenError`.
   *
   * It checks no roles. Any user whom the IAM gives a token for the scope is admitted, so check `user.roles` yourself.
   *
   * @example
   * ```ts
   * import type { Request } from 'express'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, req: Request
   *
   * export const { user, authInfo } = await iam.authorize(req, { project: { id: req.params.id } })
   * ```
   */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- The app names its own user type.
  authorize<User = ScopedUser>(
    req: IncomingMessage,
    scope: RouteScope | RequestedScope,
    options?: RouteOptions,
  ): Promise<{ user: User; authInfo: ScopedAuthInfo }> {
    return authorize(this[STATE], req, scope, options) as Promise<{ user: User; authInfo: ScopedAuthInfo }>
  }

  /**
   * Resolves to the token that `tokenFrom` finds in the request, or to undefined. It does not ask the IAM whether the
   * token is valid. Rejects with a `ScopedTokenError` if the request's browser sign-in has ended.
   *
   * @example
   * ```ts
   * import type { Request } from 'express'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, req: Request
   *
   * const token = await iam.tokenOf(req)
   * if (token) await iam.revoke(token)
   * ```
   */
  tokenOf(req: IncomingMessage): Promise<string | undefined> {
    return tokenOf(this[STATE], req)
  }

  /**
   * Returns a signal that aborts when the request would no longer be admitted, with a `ScopedTokenError` as its
   * reason. That happens within two seconds of a logout or an expiry, when the cache notices that the user has lost
   * the scope or a role in it, and on `close`. Once the response or the socket has closed, the signal never aborts.
   * @param scope Default: the scope in which this strategy admitted the request.
   * @throws without `scope`, if the request was not admitted, or only by `authorize` and to several scopes.
   *
   * @example
   * ```ts
   * import type { Request, Response } from 'express'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, req: Request, res: Response
   *
   * const signal = iam.watch(req)
   * if (signal.aborted) res.end()
   * else signal.addEventListener('abort', () => res.end())
   * ```
   */
  watch(req: IncomingMessage, scope?: RouteScope | RequestedScope): AbortSignal {
    return watch(this[STATE], req, scope)
  }

  /**
   * Makes all instances ask the IAM about this user again. Call it after you have changed the user's roles. It also
   * clears the user's remembered refusals, so a new grant applies within a second too. While the IAM is down, the
   * cached roles still serve. If Redis is down, it resolves, and the other instances follow later.
   *
   * @example
   * ```ts
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, userId: string // the user's id at the IAM
   *
   * await iam.invalidateUser(userId)
   * ```
   */
  async invalidateUser(userId: string): Promise<void> {
    await this[STATE].cache.invalidate({ tags: [userTag(text(userId, 'the user id'))] })
  }

  /**
   * Admits a token to a scope without an HTTP request. `verify` does not run, so prefer `authorize` if you have one.
   * Set `allowedDomains` if the scope comes from a client. Rejects with a `ScopedTokenError`.
   *
   * @example
   * ```ts
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, token: string
   *
   * export const { user, authInfo } = await iam.exchange(token, { project: { id: 'c3d4' } })
   * ```
   */
  exchange(token: string, scope: Scope, options?: { maxAgeSeconds?: number }): Promise<ScopedAuth> {
    return exchange(this[STATE], token, scope, options)
  }

  /**
   * Gets a new scoped token after a cloud API has refused `req.authInfo.token`. It updates `req.authInfo` and the
   * cache of all instances. `req.user` stays, and `verify` does not run. Calls within ten seconds share one exchange.
   * On a `'from-token'` route there is no exchange, so it validates the client's token again.
   *
   * @example
   * ```ts
   * import type { Request } from 'express'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, req: Request, fromCloud: Response
   *
   * if (fromCloud.status === 401) console.log((await iam.refresh(req)).authInfo.issued_at)
   * ```
   */
  refresh(req: object): Promise<ScopedAuth> {
    return refresh(this[STATE], req)
  }

  /**
   * Gets an unscoped token for an ID token, or on OTC for a SAML response. Use it in a sign-in route of your own.
   * The SAML call was checked only against OTC's documentation and test servers.
   *
   * @example
   * ```ts
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, idToken: string, session: Record<string, unknown>
   *
   * session.scopedToken = await iam.federate({ idToken }) // where fromSession() looks for it
   * ```
   */
  federate(input: FederationInput): Promise<FederatedToken> {
    return federate(this[STATE], input)
  }

  /**
   * Lists the projects and domains that the owner of an IAM token or an ID token can use, within `allowedDomains`.
   * If the IAM refuses or lacks `/v3/auth/projects` and `/v3/auth/domains`, it uses the same lists under
   * `/v3/OS-FEDERATION`. That fallback was checked only against OTC's documentation and test servers.
   *
   * @example
   * ```ts
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, token: string
   *
   * export const projectNames = (await iam.listScopes(token)).projects.map(({ name }) => name)
   * ```
   */
  listScopes(token: string): Promise<ScopeList> {
    return this[STATE].signIn.listScopes(token).catch(rethrowCopy)
  }

  /**
   * Logs a token out. The app refuses it from then on, and it is revoked at the IAM together with the scoped tokens
   * that are cached for it. Older scoped tokens, which the cache has replaced or evicted, last until they expire.
   * If the IAM fails, this rejects. The app still refuses the token, and another call revokes what is left.
   *
   * @example
   * ```ts
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, token: string // the token that the client sent
   *
   * await iam.revoke(token)
   * ```
   */
  async revoke(token: string): Promise<void> {
    try {
      await this[STATE].logout.revoke(readToken(token), '')
    } catch (error) {
      rethrowCopy(error)
    }
  }

  /**
   * Returns a snapshot of the strategy's counters.
   *
   * @example
   * ```ts
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy
   *
   * export const hitRate = iam.stats().cacheHits / iam.stats().allowed
   * ```
   */
  stats(): ScopedTokenStats {
    const { monitor, cache } = this[STATE]
    return { ...monitor.counters, entries: cache.size }
  }

  /**
   * Releases the strategy's sockets, timers and cache. It first lets logouts in progress finish, and waits up to two
   * seconds for Redis to accept them. The app's own agent and Redis client stay open. It aborts the signals of
   * `watch`, so an app with streams must not wait for `server.close` first.
   *
   * @example
   * ```ts
   * import type { Server } from 'node:http'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * declare const iam: ScopedTokenStrategy, server: Server
   *
   * process.once('SIGTERM', () => server.close(() => void iam.close()))
   * ```
   */
  close(): Promise<void> {
    return closeCore(this[STATE])
  }
}
