import type { NextFunction } from 'express'
import { refuse } from '../express/refuse'
import { retryAfterOf, ScopedTokenError } from '../model/errors'
import { forgetTries } from './fresh-try'
import { sendPage, type Page } from './page'
import type { Visit } from './visit'

/** A failure that a fresh try may cure. Its message is for when that did not help, and for API clients. */
export class Curable extends ScopedTokenError {}

/** A callback that belongs to no login of this browser: it was reloaded, or another tab was faster. */
export class StrayCallback extends Curable {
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

/** The first sentence of a message says what went wrong, and the rest what to do about it. */
export function problemOf({ message }: ScopedTokenError): string {
  return message.replace(/\.( .*)?$/s, '')
}

export function reworded(error: ScopedTokenError, message: string): ScopedTokenError {
  return new ScopedTokenError(error.code, message, retryAfterOf(error))
}

/** The usual advice for a refused token is to sign in again, which is of no use when it is brand new. */
export function explainFederation(error: ScopedTokenError): ScopedTokenError {
  if (error.status !== 401) return error
  return reworded(
    error,
    `${problemOf(error)}. The operator should check that this app and the identity service both trust the identity provider (issuer, client id, signing key), and that a mapping rule covers you.`,
  )
}

/** The end of the road: a short page for a person and JSON for a program, unless the app shows errors itself. */
export function showFailure(
  visit: Visit,
  error: ScopedTokenError,
  next: NextFunction,
  failWithError: boolean,
  { title, link }: Pick<Page, 'title' | 'link'>,
): void {
  const { res } = visit
  if (!res.headersSent) forgetTries(visit)
  if (failWithError || !visit.isPerson || res.headersSent) {
    refuse(error, res, next, failWithError)
    return
  }
  const footnote = `Reason: ${error.code} (${error.status})`
  sendPage(res.status(error.status).set(error.headers), { title, link, text: error.message, footnote })
}

export function signInFailed(visit: Visit, loginPath: string): Pick<Page, 'title' | 'link'> {
  return { title: 'Sign-in failed', link: { label: 'Try again', href: visit.withReturnTo(loginPath) } }
}
