import type { Request } from 'express'
import { parseMaxAgeMs, type Settings } from '../core/settings'
import { parseScope, type RequestedScope, type Scope } from '../model/scope'
import { scopeRequest, type ScopeRequest } from '../model/scope-request'
import { flag, invalidOption, isThenable, type Fields } from '../util/checks'

const MAX_REMEMBERED_SCOPES = 1000

/**
 * The scope of a route: a fixed project or domain, a function that takes it from the request, or `'from-token'`,
 * which accepts a token that is already scoped and uses that scope.
 */
export type RouteScope =
  Scope | 'from-token' | ((req: Request) => RequestedScope | PromiseLike<RequestedScope>)

/** The options that a route can set, both in `requireScope` and in `passport.authenticate`. */
export interface RouteOptions {
  /**
   * How old a cached token may be on this route, even during an outage. By default only the option `cache` limits
   * that. Set it on routes that must notice a removed role quickly. With 0, every request calls the IAM.
   */
  maxAgeSeconds?: number
  /**
   * Also admits application-credential, trust and other delegated tokens. Default: `false`. Set it if automation
   * calls the route. It needs the scope `'from-token'`.
   */
  allowDelegated?: boolean
  /**
   * Also admits system-scoped tokens, whose `user.scope` is `{ system: { all: true } }`. Default: `false`. Set it on
   * routes for the cloud's operators. `allowedDomains` does not apply to these tokens, so check their roles. It needs
   * the scope `'from-token'`.
   */
  allowSystemScope?: boolean
}

/** @internal */
export type Route = (req: Request) => ScopeRequest | PromiseLike<ScopeRequest>

/** @internal Checks a route's scope and options when the route is defined, so that an error shows at start-up. */
export function defineRoute(scope: unknown, options: Fields, { allowedDomains }: Settings): Route {
  const checked = {
    maxAgeMs: parseMaxAgeMs(options.maxAgeSeconds),
    allowDelegated: flag(options.allowDelegated, 'allowDelegated'),
    allowSystemScope: flag(options.allowSystemScope, 'allowSystemScope'),
  }
  for (const name of ['allowDelegated', 'allowSystemScope'] as const) {
    if (checked[name] && scope !== 'from-token')
      throw invalidOption(name, "used with the scope 'from-token' only")
  }
  if (scope === undefined)
    throw invalidOption('a scope', 'given to the route, or to the strategy as the option scope')
  if ((typeof scope === 'function' || scope === 'from-token') && allowedDomains === undefined) {
    throw invalidOption(
      'allowedDomains',
      'set when the scope comes from the request: on a public cloud anyone can open an account and be its ' +
        "administrator. List your domain ids, or say 'any' if the app serves every tenant",
    )
  }

  if (typeof scope !== 'function') {
    const request = scopeRequest(scope === 'from-token' ? scope : parseScope(scope), checked)
    return () => request
  }
  const requestFor = remembering((asked) => scopeRequest(asked, checked))
  return (req) => {
    const value = (scope as (req: Request) => unknown)(req)
    return isThenable(value) ? value.then(requestFor) : requestFor(value)
  }
}

/** @internal The route of one call of `authorize` or `watch`. A malformed scope is a client's fault, and gets 400. */
export function routeOfCall(scope: unknown, options: Fields, settings: Settings): Route {
  return defineRoute(
    scope === 'from-token' || typeof scope === 'function' ? scope : () => scope,
    options,
    settings,
  )
}

/** Remembers the results for recent scopes, because hashing a scope takes about as long as the rest of a cache hit. */
function remembering(make: (scope: Scope) => ScopeRequest): (value: unknown) => ScopeRequest {
  const requests = new Map<string, ScopeRequest>()
  return (value) => {
    const scope = parseScope(value)
    const isProjectId = 'project' in scope && 'id' in scope.project && !scope.project.domain
    // An id has no control character, so it cannot equal the key of another kind of scope.
    const key = isProjectId ? (scope.project as { id: string }).id : `\n${JSON.stringify(scope)}`
    let request = requests.get(key)
    if (!request) {
      if (requests.size === MAX_REMEMBERED_SCOPES) requests.clear()
      requests.set(key, (request = make(scope)))
    }
    return request
  }
}
