import { CORE_OPTION_NAMES, type CoreOptions } from '../core/settings'
import type { RouteScope, VerdictOptions } from './route'
import type { TokenSource } from './token-sources'

/** The options of `ScopedTokenStrategy`. A wrong or unknown one throws at construction. */
export interface ScopedTokenOptions extends CoreOptions {
  /** For routes that name no scope. */
  scope?: RouteScope
  /** Where the token is. The first source that finds one counts. Default: `X-Auth-Token`, else a bearer token. */
  tokenFrom?: TokenSource | readonly TokenSource[]
  /** The strategy's name in Passport. Default: `'scoped-token'`. */
  name?: string
  /** Have `requireScope` pass refusals to `next(error)` instead of answering. Default: `false`. */
  failWithError?: boolean
}

/** The options of `requireScope`. */
export interface RequireScopeOptions extends VerdictOptions {
  /** Let a request without a token pass, without a user. A bad token still fails. */
  optional?: boolean
  /** Put the user on this property of the request, and leave `req.user` alone. */
  assignProperty?: string
  /** Overrides the strategy's option. */
  failWithError?: boolean
}

declare module 'passport' {
  interface AuthenticateOptions extends VerdictOptions {
    /** The scope that `ScopedTokenStrategy` asks for on this route. */
    tokenScope?: RouteScope
  }
}

/** @internal */
export const OPTION_NAMES = [...CORE_OPTION_NAMES, 'scope', 'tokenFrom', 'name', 'failWithError']

/** @internal */
export const REQUIRE_SCOPE_OPTION_NAMES = [
  'optional',
  'assignProperty',
  'failWithError',
  'maxAgeSeconds',
  'allowDelegated',
]
