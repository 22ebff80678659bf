import type { AuthenticateOptions } from 'passport'
import { flag, isRecord, knownOptions, invalidOption, text, type Fields } from '../util/checks'
import { createCore, type Core } from '../core/core'
import { parseSettings, type Settings } from '../core/settings'
import { Authorizer } from './authorize'
import { OPTION_NAMES } from './options'
import type { RefusalHandler } from './refuse'
import { defineRoute, type Route } from './route'
import { parseTokenSources } from './token-sources'
import { parseVerify } from './verify'
import { Watcher } from './watch'

export const STATE = Symbol('state')

/** The internal state of one strategy. */
export interface State extends Core {
  name: string
  scope: unknown
  failWithError: boolean
  authorizer: Authorizer
  watcher: Watcher
  routeFor(options: AuthenticateOptions): Route
}

export function createState(options: unknown, verify: unknown): State {
  const given = knownOptions(options, 'the options', OPTION_NAMES)
  const settings = parseSettings(given)
  const { scope } = given
  const name = given.name === undefined ? 'scoped-token' : text(given.name, 'name')
  const failWithError = flag(given.failWithError, 'failWithError')
  const onRefusal = given.onRefusal as RefusalHandler | undefined
  if (onRefusal !== undefined && typeof onRefusal !== 'function')
    throw invalidOption('onRefusal', 'a function')
  const tokenFrom = parseTokenSources(given.tokenFrom)
  const passesRequest = flag(given.passReqToCallback, 'passReqToCallback')
  const checkedVerify = parseVerify(verify, passesRequest, settings.timeoutMs)
  if (scope !== undefined) defineRoute(scope, {}, settings)

  // The core comes last. It starts polling Redis, which must not happen if an option is invalid.
  const core = createCore(settings)
  const authorizer = new Authorizer(core, tokenFrom, checkedVerify, { onRefusal })
  const watcher = new Watcher(core, authorizer)
  return {
    ...core,
    name,
    scope,
    failWithError,
    authorizer,
    watcher,
    routeFor: passportRoutes(scope, settings),
  }
}

/** Passport passes the same options object for every request to a route, so each object is checked only once. */
function passportRoutes(defaultScope: unknown, settings: Settings): State['routeFor'] {
  const routes = new WeakMap<object, { tokenScope: unknown; route: Route }>()
  return (options) => {
    const { tokenScope } = options
    const known = routes.get(options)
    if (known && known.tokenScope === tokenScope) return known.route
    // An app may write `scope` for `tokenScope`. Ignoring that would check the roles on the wrong scope. Strings are
    // allowed, because they are the `scope` of an OAuth strategy in the same chain.
    const { scope } = options as Fields
    if (isRecord(scope) || typeof scope === 'function')
      throw invalidOption('the scope of passport.authenticate', 'given as tokenScope')
    const route = defineRoute(
      tokenScope === undefined ? defaultScope : tokenScope,
      options as Fields,
      settings,
    )
    routes.set(options, { tokenScope, route })
    return route
  }
}
