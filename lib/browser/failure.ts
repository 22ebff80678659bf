/** The errors of a sign-in, and how they are shown. */

import type { NextFunction } from 'express'
import { refuse } from '../express/refuse'
import { retryAfterOf, ScopedTokenError } from '../model/errors'
import { sendPage, type Page } from './page'
import { forgetRetries } from './retry'
import type { StrategyLink } from './strategy-link'
import type { Visit } from './visit'

/**
 * A failure that a second login may fix, such as an expired code. The router restarts the login once. The message
 * is shown if that fails too, and to API clients, which get no login retry.
 */
export class RetryableError extends ScopedTokenError {}

/** A callback that belongs to no login of this browser. It may have been reloaded, or opened in another browser. */
export class StrayCallback extends RetryableError {
  constructor() {
    super(
      'forbidden',
      'This browser did not begin this sign-in, or has used it already. A sign-in must begin and end in one browser, and all instances of this app need one session store.',
    )
  }
}

export function forbidden(message: string): ScopedTokenError {
  return new ScopedTokenError('forbidden', message)
}

/** What went wrong, without the advice. An error that the app made has only a message, whose first sentence is used. */
export function problemOf(error: ScopedTokenError): string {
  if (error.advice !== undefined) return error.problem
  const [sentence = ''] = `${error.message} `.split('. ')
  return sentence.trimEnd()
}

export function withAdvice(error: ScopedTokenError, advice: string): ScopedTokenError {
  return new ScopedTokenError(error.code, { problem: problemOf(error), advice }, retryAfterOf(error))
}

/** Replaces the usual advice to sign in again, which cannot help when a brand-new ID token is refused. */
export function explainFederation(error: ScopedTokenError): ScopedTokenError {
  if (error.status !== 401) return error
  return withAdvice(
    error,
    'The operator should check that this app and the identity service both trust the identity provider (issuer, client id, signing key), and that a mapping rule covers you. If the ID token lacks a claim such as groups, the options scope and authorizationParams can ask for it',
  )
}

/** Responds with a short page to a browser navigation, and with `onRefusal` or JSON to an API client. */
export function showFailure(
  visit: Visit,
  error: ScopedTokenError,
  next: NextFunction,
  { failWithError, onRefusal }: Pick<StrategyLink, 'failWithError' | 'onRefusal'>,
  heading: Pick<Page, 'title' | 'link'>,
): void {
  const { res } = visit
  if (!res.headersSent) forgetRetries(visit)
  if (failWithError || !visit.isNavigation || res.headersSent)
    refuse(error, res, next, failWithError, { onRefusal })
  else sendErrorPage(visit, error, { ...heading, text: error.message })
}

export function sendErrorPage({ res }: Visit, error: ScopedTokenError, page: Page): void {
  const footnote = `Reason: ${error.code} (${error.status})`
  sendPage(res.status(error.status).set(error.headers), { ...page, footnote })
}

export function signInFailed(visit: Visit, loginPath: string): Pick<Page, 'title' | 'link'> {
  return { title: 'Sign-in failed', link: { label: 'Try again', href: visit.withReturnTo(loginPath) } }
}
