import { STATUS_CODES, type IncomingMessage, type ServerResponse } from 'node:http'
import type { NextFunction, Response } from 'express'
import { ScopedTokenError } from '../model/errors'

/** Express middleware. Typed as a `RequestHandler`, it would widen the `req.params` of the route's other handlers. */
export type Middleware = (req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void) => void

/** Answers a refusal in Keystone's shape. Any other error is the app's, and goes to its error handler. */
export function refuse(error: unknown, res: Response, next: NextFunction, failWithError: boolean): void {
  if (failWithError || !(error instanceof ScopedTokenError) || res.headersSent) {
    next(asError(error))
    return
  }
  const { status, code, message, headers } = error
  res
    .status(status)
    .set(headers)
    .json({ error: { code: status, title: STATUS_CODES[status], reason: code, message } })
}

/** `next(undefined)` would let the request in, and `next('route')` would skip to the next route. */
export function asError(thrown: unknown): Error {
  if (typeof thrown === 'object' && thrown !== null) return thrown as Error
  return new Error('passport-scoped-token: a callback of this app threw something that is not an error')
}
