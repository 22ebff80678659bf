import type { ErrorRequestHandler, Request, Response } from 'express'
import { isRecord } from '../util/checks'
import { challengeFor, copyOf, ScopedTokenError } from '../model/errors'
import { refusalsOf } from './decision'
import { refuse, type Responder } from './refuse'

/**
 * Returns an error handler that responds to a `ScopedTokenError` as `requireScope` does. It also handles the
 * refusals that `passport.authenticate` passes on with `failWithError`. Other errors go to the next handler.
 *
 * @example
 * ```ts
 * import express from 'express'
 * import passport from 'passport'
 * import { answerRefusals } from 'passport-scoped-token'
 *
 * const app = express()
 * app.get('/me', passport.authenticate('scoped-token', { failWithError: true }), (req, res) => void res.json(req.user))
 * app.use(answerRefusals())
 * ```
 */
export function answerRefusals(): ErrorRequestHandler {
  return (error: unknown, req, res, next) => {
    const refusal = res.headersSent ? undefined : refusalBehind(error, req, res)
    if (refusal) refuse(refusal.error, res, next, false, refusal.strategy)
    else next(error)
  }
}

/**
 * @internal Returns the library's error behind the one that an error handler got, or undefined if there is none.
 * Passport's `failWithError` replaces the strategy's error with a generic one.
 */
export function refusalBehind(
  error: unknown,
  req: Request,
  res: Response,
): { error: ScopedTokenError; strategy?: Responder | undefined } | undefined {
  if (error instanceof ScopedTokenError) return { error }
  if (!isRecord(error) || error.name !== 'AuthenticationError') return undefined
  const challenges = res.getHeader('WWW-Authenticate')
  // If another strategy chose the status, the error is not about our refusal.
  const candidates = refusalsOf(req).filter(
    ({ caller, error: { status, code } }) =>
      caller === 'passport' &&
      status === error.status &&
      (status === 403 || String(challenges).includes(challengeFor(code))),
  )
  // With several clouds in a chain, the one that got a token has the most to say.
  const refusal = candidates.find((it) => it.error.code !== 'missing_token') ?? candidates[0]
  if (!refusal) return undefined
  const copy = copyOf(refusal.error)
  // The challenges of the other strategies in the chain still apply.
  if (Array.isArray(challenges)) copy.headers['WWW-Authenticate'] = challenges.join(', ')
  return { error: copy, strategy: refusal.strategy }
}
