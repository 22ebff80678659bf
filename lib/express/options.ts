import { CORE_OPTION_NAMES, type CoreOptions } from '../core/settings'
import type { RefusalHandler } from './refuse'
import type { RouteOptions, RouteScope } from './route'
import type { TokenSource } from './token-sources'

/** The options of `ScopedTokenStrategy`. The constructor throws for one that is invalid or unknown. */
export interface ScopedTokenOptions extends CoreOptions {
  /** The scope of the routes that do not name one. Default: none. Set it if the whole app serves one project. */
  scope?: RouteScope
  /**
   * Where a request's token is. The first source that finds a token is used. Default: the header `X-Auth-Token`, and
   * then a bearer token. Set it to read a session or a cookie.
   */
  tokenFrom?: TokenSource | readonly TokenSource[]
  /** The strategy's name in Passport. Default: `'scoped-token'`. Set it to register one strategy for each cloud. */
  name?: string
  /**
   * Makes `requireScope` pass refusals to `next(error)`. Default: `false`, which responds with JSON. Set it if the
   * app's error handler should write the response.
   */
  failWithError?: boolean
  /**
   * Writes the response to a refusal, or to a failure of the IAM, in place of the library's JSON. It also serves
   * `answerRefusals`, and the guards on a request that this strategy has handled. The status and the error's headers
   * are already set. `next` leads to the app's error handler, and never to the route. `failWithError` takes precedence.
   *
   * @example
   * ```ts
   * import { ScopedTokenStrategy } from 'passport-scoped-token'
   *
   * new ScopedTokenStrategy({
   *   authUrl: 'https://keystone.example.com/v3',
   *   onRefusal: (error, _req, res) => res.json({ reason: error.code, detail: error.message }),
   * })
   * ```
   */
  onRefusal?: RefusalHandler
}

/** The options of `requireScope`. */
export interface RequireScopeOptions extends RouteOptions {
  /**
   * Lets a request without a token continue without `req.user`. An invalid token still gets 401. Default: `false`.
   * Set it on public routes that show more to a signed-in user.
   */
  optional?: boolean
  /**
   * The property of the request that receives the user. Default: `'user'`. Set it if another strategy owns
   * `req.user`, and pass the same name to the guards as `userProperty`.
   */
  assignProperty?: string
  /** Passes this route's refusals to `next(error)`. Default: the strategy's `failWithError`. */
  failWithError?: boolean
}

declare module 'passport' {
  interface AuthenticateOptions extends RouteOptions {
    /** The scope that `ScopedTokenStrategy` needs on this route. Default: the strategy's `scope`. */
    tokenScope?: RouteScope
  }
}

/** @internal */
export const OPTION_NAMES = [
  ...CORE_OPTION_NAMES,
  'scope',
  'tokenFrom',
  'name',
  'failWithError',
  'onRefusal',
  'passReqToCallback',
]

/** @internal */
export const ROUTE_OPTION_NAMES = ['maxAgeSeconds', 'allowDelegated', 'allowSystemScope']

/** @internal */
export const REQUIRE_SCOPE_OPTION_NAMES = [
  'optional',
  'assignProperty',
  'failWithError',
  ...ROUTE_OPTION_NAMES,
]
