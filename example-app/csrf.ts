import { createHmac, timingSafeEqual } from 'node:crypto'
import type { RequestHandler } from 'express'
import { fromSession } from 'passport-scoped-token'
import { AppError } from './errors'

/**
 * Ties forms to the sign-in for which they were shown. All tabs share one cookie, so a tab that still shows one user
 * would otherwise act as whoever has signed in since. Each sign-in gets a new session id, and so a new CSRF token.
 */
export function provideCsrfToken(secret: string): RequestHandler {
  return (req, res, next) => {
    res.locals.csrfToken = createHmac('sha256', secret).update(`csrf:${req.sessionID}`).digest('base64url')
    next()
  }
}

/** Put it after requireScope, so that a user who is no longer signed in gets 401, which leads to sign-in. */
export const requireCsrfToken: RequestHandler = async (req, res, next) => {
  const isRead = req.method === 'GET' || req.method === 'HEAD'
  if (isRead || isEqual(formField(req.body, 'csrf'), res.locals.csrfToken)) next()
  // A client without a sign-in has sent its token in a header, which a browser never does on its own.
  else if (!(await fromSession()(req))) next()
  else next(new AppError(403, 'The form is not from your current sign-in, so nothing was changed.'))
}

/** Returns '' for a field that is missing or was sent twice. */
export function formField(body: unknown, name: string): string {
  const value = (body as Record<string, unknown> | undefined)?.[name]
  return typeof value === 'string' ? value : ''
}

function isEqual(given: string, expected: string): boolean {
  const [a, b] = [Buffer.from(given), Buffer.from(expected)]
  return a.length === b.length && timingSafeEqual(a, b)
}
