import type { IncomingMessage } from 'node:http'
import { isDate } from 'node:util/types'
import type { Request, Response } from 'express'
import { AuthInfo } from '../core/auth-info'
import { flag, isRecord, isThenable, knownOptions, text, type Fields } from '../util/checks'
import { invalidToken, ScopedTokenError, type Reason } from '../model/errors'
import { parseTime } from '../util/time'
import { refuse, type Middleware } from './refuse'

/** Options that every guard takes. */
export interface GuardOptions {
  /** The property of the request that holds the user. Default: `'user'`. Set it to match the route's `assignProperty`. */
  userProperty?: string
  /** Passes refusals to `next(error)`. Default: `false`, which responds with JSON. Set it to use your own error handler. */
  failWithError?: boolean
}

/** @internal */
interface GuardRule {
  /** Only `true`, or a promise of `true`, admits the request. */
  allows: (user: Fields, req: Request) => unknown
  reason: Extract<Reason, 'missing_role' | 'forbidden'>
  message: string
}

/** @internal Builds a guard. It admits a request only if there is a user who has not expired, and the rule allows them. */
export function createGuard(rule: GuardRule, options?: GuardOptions): Middleware {
  const given = knownOptions(options, 'the guard options', ['userProperty', 'failWithError'])
  const property = given.userProperty === undefined ? 'user' : text(given.userProperty, 'userProperty')
  const failWithError = flag(given.failWithError, 'failWithError')

  return (req, res, next) => {
    const fail = (error: unknown): void => {
      if (error instanceof ScopedTokenError) AuthInfo.reportRefusal(Reflect.get(req, 'authInfo'), error)
      refuse(error, res as Response, next, failWithError)
    }
    const conclude = (result: unknown): void => {
      if (result === true) next()
      else fail(new ScopedTokenError(rule.reason, rule.message))
    }

    let result: unknown
    try {
      result = rule.allows(unexpiredUser(req, property), req as Request)
    } catch (error) {
      fail(error)
      return
    }
    if (isThenable(result)) Promise.resolve(result).then(conclude, fail)
    else conclude(result)
  }
}

/** @internal Returns the service that acts for `req.user`. Another strategy's `req.authInfo` does not count. */
export function serviceOf({ authInfo }: Request): unknown {
  return authInfo instanceof AuthInfo ? authInfo.service : undefined
}

function unexpiredUser(req: IncomingMessage, property: string): Fields {
  const { [property]: user, authInfo } = req as unknown as Fields
  if (!isRecord(user)) throw new ScopedTokenError('missing_token', whyNoUser(req))
  if (validUntil(user.expires_at, authInfo) <= Date.now()) throw invalidToken('The sign-in has expired')
  return user
}

/**
 * Returns until when a guard accepts the user. If `expires_at` is still the time that the strategy put there, the
 * strategy's own limit applies. That saves parsing the time, and includes the extra time that a service token allows.
 * A user from `verify` or from another strategy may have no `expires_at`, and then never expires.
 */
function validUntil(expiresAt: unknown, authInfo: unknown): number {
  const admitted = authInfo instanceof AuthInfo ? AuthInfo.expiryOf(authInfo) : undefined
  if (admitted && admitted.text === expiresAt) return admitted.validUntil
  const time = isDate(expiresAt) ? expiresAt.getTime() : parseTime(expiresAt)
  return admitted && parseTime(admitted.text) === time ? admitted.validUntil : (time ?? Infinity)
}

function whyNoUser(req: IncomingMessage): string {
  if (Reflect.get(req, 'authInfo') instanceof AuthInfo)
    return "The guard found no user. The operator should give it the route's assignProperty as userProperty."
  return (req.headers['x-auth-token'] ?? req.headers.authorization)
    ? 'Nothing has checked the token of this request. The operator should put requireScope before the guard.'
    : 'Nobody is signed in. Send a token with the request. If you did, the operator should put requireScope before the guard.'
}
