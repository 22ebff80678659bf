import { STATUS_CODES, type IncomingMessage, type ServerResponse } from 'node:http'
import type { NextFunction, Request, Response } from 'express'
import { copyOf, ScopedTokenError } from '../model/errors'
import { mainDecisionOf } from './decision'

/** Express middleware. It is not a `RequestHandler`, because that type would widen `req.params` in the route's other handlers. */
export type Middleware = (req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void) => void

/** Writes the response to a refusal or to a failure of the IAM. See the option `onRefusal`. */
export type RefusalHandler = (
  error: ScopedTokenError,
  req: Request,
  res: Response,
  next: (error?: unknown) => void,
) => unknown

/** @internal A strategy, as far as a response needs it. */
export interface Responder {
  readonly onRefusal: RefusalHandler | undefined
}

/** Holds, on a response, the error that `onRefusal` has passed on. That error belongs to the app's error handler. */
const PASSED_ON = Symbol('passed on')

/**
 * @internal Responds to a `ScopedTokenError` with the strategy's `onRefusal`, or else with JSON in Keystone's shape.
 * Other errors go to the app's error handler.
 * @param strategy By default, the strategy that has handled the request.
 */
export function refuse(
  error: unknown,
  res: Response,
  next: NextFunction,
  failWithError: boolean,
  strategy: Responder | undefined = mainDecisionOf(res.req)?.strategy,
): void {
  if (error instanceof ScopedTokenError && error === Reflect.get(res, PASSED_ON)) {
    next(error)
  } else if (failWithError || !(error instanceof ScopedTokenError) || res.headersSent) {
    next(asError(copyOf(error)))
  } else {
    const { status, code, message, headers } = error
    res.status(status).set(headers)
    if (strategy?.onRefusal) void callHandler(strategy.onRefusal, copyOf(error), res, next)
    else res.json({ error: { code: status, title: STATUS_CODES[status], reason: code, message } })
  }
}

async function callHandler(
  handler: RefusalHandler,
  error: ScopedTokenError,
  res: Response,
  next: NextFunction,
): Promise<void> {
  // A bare `next()` would run the route that has just been refused, so it passes the refusal on instead.
  const passOn = (given?: unknown): void => {
    const passed = typeof given === 'object' && given !== null ? given : error
    Reflect.set(res, PASSED_ON, passed)
    next(passed)
  }
  try {
    await handler(error, res.req, res, passOn)
  } catch (thrown) {
    passOn(asError(thrown))
  }
}

/** @internal Makes a thrown value safe for `next`: `undefined` would admit the request, and `'route'` would skip the route. */
export function asError(thrown: unknown): Error {
  if (typeof thrown === 'object' && thrown !== null) return thrown as Error
  return new Error('passport-scoped-token: a callback of this app threw something that is not an error')
}
