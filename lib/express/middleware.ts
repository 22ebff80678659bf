/** The two ways in which the strategy handles a request: as Express middleware, and through Passport. */

import type { Request, Response } from 'express'
import type { AuthenticateOptions, StrategyCreatedStatic } from 'passport'
import { challengeFor, copyOf, isRefusal } from '../model/errors'
import { flag, isThenable, knownOptions, text, type Fields } from '../util/checks'
import type { Outcome } from './authorize'
import { REQUIRE_SCOPE_OPTION_NAMES } from './options'
import { asError, refuse, type Middleware } from './refuse'
import { defineRoute } from './route'
import type { State } from './state'

export function scopeMiddleware(state: State, scope: unknown, options: unknown): Middleware {
  const given = knownOptions(options, 'the options of requireScope', REQUIRE_SCOPE_OPTION_NAMES)
  const route = defineRoute(scope === undefined ? state.scope : scope, given, state.settings)
  const optional = flag(given.optional, 'optional')
  const failWithError = flag(given.failWithError, 'failWithError', state.failWithError)
  const property = given.assignProperty === undefined ? 'user' : text(given.assignProperty, 'assignProperty')

  return (req, res, next) => {
    whenReady(
      state.authorizer.authorize(req as Request, route, 'requireScope', optional),
      next,
      (outcome) => {
        if (outcome && 'error' in outcome) {
          refuse(outcome.error, res as Response, next, failWithError, state.authorizer.responder)
          return
        }
        if (outcome) {
          const fields = req as unknown as Fields
          fields[property] = outcome.user
          fields.authInfo = outcome.authInfo
        }
        next()
      },
    )
  }
}

/** A 401 or 403 goes to `fail`, so that the next strategy in a chain gets its turn. Anything else goes to `error`. */
export function authenticateForPassport(
  state: State,
  actions: StrategyCreatedStatic,
  req: Request,
  options: AuthenticateOptions,
): void {
  // These are read now, before any waiting. If the app passed the strategy as an instance, Passport overwrites them
  // on that instance when the next request arrives.
  // eslint-disable-next-line @typescript-eslint/unbound-method -- Passport's closures do not use `this`.
  const { success, fail, error } = actions
  let pending
  try {
    pending = state.authorizer.authorize(req, state.routeFor(options), 'passport')
  } catch (invalidRoute) {
    error(invalidRoute)
    return
  }
  whenReady(pending, error, (outcome) => {
    if (outcome && 'user' in outcome) {
      withoutSessionByDefault(options, () => success(outcome.user as Express.User, outcome.authInfo))
    } else if (isRefusal(outcome?.error)) {
      // The first explicit status in a chain wins. 401 is left implicit, so that a later strategy's 403 can win.
      fail(challengeFor(outcome.error.code), outcome.error.status === 403 ? 403 : undefined)
    } else {
      error(asError(copyOf(outcome?.error)))
    }
  })
}

function whenReady(
  pending: Outcome | undefined | PromiseLike<Outcome | undefined>,
  onError: (error: unknown) => void,
  conclude: (outcome: Outcome | undefined) => void,
): void {
  if (isThenable(pending)) pending.then(conclude).then(undefined, (error: unknown) => onError(asError(error)))
  else conclude(pending)
}

/**
 * Keeps the user out of the session unless the route asks for one, because the roles are valid for one scope only.
 * The other strategies in a chain share `options`, so the change is undone afterwards.
 */
function withoutSessionByDefault(options: AuthenticateOptions, succeed: () => void): void {
  if (options.session !== undefined || !Reflect.set(options, 'session', false)) {
    succeed()
    return
  }
  try {
    succeed()
  } finally {
    options.session = undefined
  }
}
