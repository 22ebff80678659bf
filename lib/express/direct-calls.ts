/** The strategy's methods that the app's own code calls, outside the middleware. */

import type { Request } from 'express'
import { AuthInfo, type ScopedAuth } from '../core/auth-info'
import type { Admission } from '../core/authenticate'
import { parseMaxAgeMs } from '../core/settings'
import { copyOf, rethrowCopy } from '../model/errors'
import { parseScope } from '../model/scope'
import { scopeRequest, type ScopeRequest } from '../model/scope-request'
import { readToken } from '../model/token'
import { invalidOption, isRecord, knownOptions, type Fields } from '../util/checks'
import type { Outcome } from './authorize'
import { decisionFor } from './decision'
import { ROUTE_OPTION_NAMES } from './options'
import { asError } from './refuse'
import { routeOfCall } from './route'
import type { State } from './state'

/** @internal */
export async function authorize(
  { authorizer, settings }: State,
  req: unknown,
  scope: unknown,
  options: unknown,
): Promise<Exclude<Outcome, { error: unknown }>> {
  const route = routeOfCall(
    scope,
    knownOptions(options, 'the options of authorize', ROUTE_OPTION_NAMES),
    settings,
  )
  const outcome = await authorizer.authorize(requestIn(req, 'authorize'), route, 'authorize')
  if (outcome && 'user' in outcome) return outcome
  throw asError(copyOf(outcome?.error))
}

/** @internal */
export async function tokenOf({ authorizer }: State, value: unknown): Promise<string | undefined> {
  const req = requestIn(value, 'tokenOf')
  // The record lets `answerRefusals` find `onRefusal`, if this call or one with its token fails.
  decisionFor(req, authorizer.responder)
  return Promise.resolve(authorizer.tokenOf(req)).catch(rethrowCopy)
}

/** @internal */
export function watch({ watcher, settings }: State, req: unknown, scope: unknown): AbortSignal {
  return watcher.watch(
    requestIn(req, 'watch'),
    scope === undefined ? undefined : routeOfCall(scope, {}, settings),
  )
}

function requestIn(value: unknown, method: string): Request {
  if (isRecord(value) && isRecord(value.headers) && isRecord(value.socket)) return value as unknown as Request
  throw invalidOption(`the first argument of ${method}`, "a request of Express or of Node's HTTP server")
}

/** @internal */
export async function exchange(
  state: State,
  token: unknown,
  scope: unknown,
  options: unknown,
): Promise<ScopedAuth> {
  const { maxAgeSeconds } = knownOptions(options, 'the options of exchange', ['maxAgeSeconds'])
  const maxAgeMs = parseMaxAgeMs(maxAgeSeconds)
  let request: ScopeRequest | undefined
  try {
    const checked = readToken(token)
    request = scopeRequest(parseScope(scope), { maxAgeMs })
    return allowed(state, await state.authenticator.authenticate(checked, request))
  } catch (error) {
    throw state.authorizer.report(error, request)
  }
}

/** @internal */
export async function refresh(state: State, req: object): Promise<ScopedAuth> {
  const refused = AuthInfo.admissionOf((req as Fields).authInfo, state.monitor)
  if (!refused) throw invalidOption('the request given to refresh', 'one that this strategy has admitted')
  try {
    const auth = allowed(state, await state.refresher.refresh(refused, req))
    Object.assign(req, { authInfo: auth.authInfo })
    return auth
  } catch (error) {
    throw state.authorizer.report(error, refused.request)
  }
}

/**
 * Returns the normalized user and the auth info of a request that the strategy admitted, with their types. It works
 * even if `verify` or `assignProperty` has changed what is on `req.user`.
 * @throws if the strategy did not admit this request.
 *
 * @example
 * ```ts
 * import type { RequestHandler } from 'express'
 * import { getScopedAuth } from 'passport-scoped-token'
 *
 * export const whoAmI: RequestHandler = (req, res) => {
 *   const { user, authInfo } = getScopedAuth(req)
 *   res.json({ name: user.name, roles: user.roles, methods: authInfo.methods })
 * }
 * ```
 */
export function getScopedAuth(req: object): ScopedAuth {
  const { authInfo } = req as Fields
  if (authInfo instanceof AuthInfo) return { user: AuthInfo.userOf(authInfo), authInfo }
  throw invalidOption('the request given to getScopedAuth', 'one that a ScopedTokenStrategy has admitted')
}

function allowed({ monitor }: State, admission: Admission): ScopedAuth {
  const authInfo = new AuthInfo(admission, monitor)
  monitor.allowed(admission.scoped.value.user, admission.request.scope, admission.source)
  return { user: AuthInfo.userOf(authInfo), authInfo }
}
