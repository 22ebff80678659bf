import type { NextFunction } from 'express'
import { isFromFederate } from '../express/federate'
import { refuse } from '../express/refuse'
import { needsNewToken } from '../express/token-sources'
import { ScopedTokenError, unavailable } from '../model/errors'
import { invalidOption } from '../util/checks'
import { explainFederation, problemOf, sendErrorPage, showFailure, signInFailed } from './failure'
import { addressOf, routeKey } from './options'
import { claimRetry, hasJustSignedIn } from './retry'
import { suspectSetting } from './session'
import { isSignedIn, retireSignIn } from './stored-sign-in'
import type { StrategyLink } from './strategy-link'
import type { Visit } from './visit'

/** Responds to a 401 from one of the app's routes. A browser navigation is sent to sign-in if that can help. */
export async function respondToUnauthorized(
  visit: Visit,
  error: ScopedTokenError,
  next: NextFunction,
  link: StrategyLink,
): Promise<void> {
  const { req, res, settings } = visit
  const { sessionKey, signInPath } = settings
  const show = (shown: ScopedTokenError): void =>
    showFailure(visit, shown, next, link, signInFailed(visit, signInPath))

  // Passport has set this header already, and the response may not be a 401.
  if (!res.headersSent) res.removeHeader('WWW-Authenticate')
  if (needsNewToken(req)) {
    // The sign-in goes on, so the client only has to repeat its request.
    next(unavailable('The token expired while the request was being handled'))
    return
  }
  if (!visit.isNavigation || res.headersSent) {
    refuse(error, res, next, false, link.onRefusal ? link : undefined)
    return
  }
  if (isFromFederate(error)) {
    show(explainFederation(error))
    return
  }
  const wasSignedIn = isSignedIn(req, sessionKey)
  const isMissing = error.code === 'missing_token'
  if (isMissing && wasSignedIn) {
    next(
      invalidOption(
        "the strategy's tokenFrom",
        'given fromSession(), and requireScope must come before guards',
      ),
    )
    return
  }
  if (isMissing && isSignInPage(visit)) {
    next(invalidOption('signInPath', 'a page that needs no sign-in'))
    return
  }

  // The sign-in page may have an optional scope, which would refuse the same token again.
  if (wasSignedIn) await retireSignIn(req, sessionKey)
  if (req.method !== 'GET' && req.method !== 'HEAD') {
    showUnsubmittedForm(visit, error)
    return
  }
  visit.returnTo = visit.publicUrl
  // A refused token from a source other than the session would be sent again after the sign-in.
  const mayLoop = hasJustSignedIn(visit) || (!isMissing && !wasSignedIn)
  if (!mayLoop || claimRetry(visit)) res.redirect(303, visit.withReturnTo(signInPath))
  else show(new ScopedTokenError(error.code, isMissing ? whySessionIsLost(visit) : whyTokenIsRefused(error)))
}

/** The browser encodes the path of a redirect, and the app may then change its case or its trailing slash. */
function isSignInPage({ publicPath, query, settings }: Visit): boolean {
  const { pathname } = new URL(settings.signInPath, settings.appOrigin)
  return query.has('returnTo') ? routeKey(publicPath) === routeKey(pathname) : publicPath === pathname
}

/** A redirect to sign-in would drop the form's data, and the user might believe that it had been saved. */
function showUnsubmittedForm(visit: Visit, error: ScopedTokenError): void {
  const formPage = addressOf(visit.req.headers.referer, visit.settings)
  visit.returnTo = formPage
  // A page on one of `appOrigins` does not start a login by itself.
  sendErrorPage(visit, error, {
    title: 'The form was not submitted',
    text: "You are no longer signed in, so the form was not submitted. Your browser's Back button may still show what you entered. Copy it, sign in again, and submit the form once more.",
    link: formPage?.startsWith('/')
      ? { label: 'Sign in and return to the form', href: formPage }
      : { label: 'Sign in', href: visit.withReturnTo(visit.settings.signInPath) },
  })
}

function whySessionIsLost({ req }: Visit): string {
  return (
    suspectSetting(req) ??
    "You signed in, but your session did not reach this page. The operator should check that all instances share one session store and secret, and that the session cookie's domain and path cover this page."
  )
}

function whyTokenIsRefused(error: ScopedTokenError): string {
  return `${problemOf(error)}, and a new sign-in did not change that. The operator should check which token this page reads, and whether the identity service accepts it for this scope.`
}
