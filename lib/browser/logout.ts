import type { Request } from 'express'
import { asError } from '../express/refuse'
import { ScopedTokenError } from '../model/errors'
import { forbidden, withAdvice } from './failure'
import { forgetLogins } from './logins'
import { afterLogoutUrl } from './options'
import { signInsOf, type RouterParts } from './registry'
import { forgetRetries } from './retry'
import { Revocations } from './revocations'
import { destroySession, hasSessionCookie, leaveSessionAlone, regenerateSession } from './session'
import type { SignIn } from './sign-in'
import { Visit } from './visit'

/**
 * Returns the URL that ends the user's session at the provider, or undefined if the provider would refuse the logout.
 * `idToken` is the sign-in's, if it was kept.
 */
export type ProviderLogoutUrl = (req: Request, idToken: string | undefined) => Promise<string> | undefined

const FROM_ANOTHER_SITE =
  "The logout request came from another site. Log out from one of this app's own pages."
const NO_ORIGIN =
  "The logout request has no Origin header, so another site may have sent it. A client other than a browser must send this app's origin in that header."
const COOKIE_WITHHELD =
  'The browser sent no session cookie with the logout, so you may still be signed in. The operator should check that each of appOrigins has the scheme and the domain of this app.'

/** The logout route. It ends the whole session, and with it the sign-ins of all routers. */
export async function logOut(
  visit: Visit,
  router: RouterParts,
  providerUrl?: ProviderLogoutUrl,
): Promise<void> {
  const { req, res, settings } = visit
  const { origin = '', 'sec-fetch-site': site } = req.headers
  // Under `Referrer-Policy: no-referrer`, the app's own forms send `Origin: null`.
  const isOwnOrigin = origin === settings.appOrigin || site === 'same-origin'
  const isAllowed = isOwnOrigin || settings.appOrigins.includes(origin)
  // Browsers withhold the session cookie from another site's POST. The logout would end nothing, yet report success.
  if (!isAllowed || (!isOwnOrigin && site === 'cross-site' && !hasSessionCookie(req))) {
    leaveSessionAlone(req)
    if (isAllowed) throw forbidden(COOKIE_WITHHELD)
    throw forbidden(origin === '' ? NO_ORIGIN : FROM_ANOTHER_SITE)
  }
  forgetRetries(visit)
  forgetLogins(visit)

  const signIns = signInsOf(req, router)
  const idToken = signIns.find((it) => it.router === router)?.stored.idToken
  const findingUrl = providerUrl?.(req, idToken)
  const [ending, destination] = await Promise.allSettled([
    endSession(req, signIns, () => destroySession(req, res), findingUrl !== undefined),
    findingUrl,
  ])

  // A response that reports a failed step has this header too, so that the logout at the provider can go on.
  const logoutUrl = destination.status === 'fulfilled' ? destination.value : undefined
  if (ending.status === 'rejected') {
    if (logoutUrl) res.location(logoutUrl)
    throw asError(ending.reason)
  }
  if (destination.status === 'rejected') throw unfinished(destination.reason, STILL_AT_PROVIDER)

  // A script cannot follow a redirect to another origin. It gets JSON even if this one logout could do without.
  const mayLeaveOrigin =
    providerUrl !== undefined || !isOwnOrigin || !settings.afterLogoutPath.startsWith('/')
  if (mayLeaveOrigin && visit.isScript) res.json({ logoutUrl: logoutUrl ?? afterLogoutUrl(settings) })
  else res.redirect(303, logoutUrl ?? settings.afterLogoutPath)
}

/** The request keeps a new, empty session, because the app's route or Passport's `req.logout()` may still use one. */
export async function signOut(req: Request, router: RouterParts): Promise<void> {
  if (req.res?.headersSent === false) {
    const visit = new Visit(req, req.res, router.settings)
    forgetRetries(visit)
    forgetLogins(visit)
  }
  await endSession(req, signInsOf(req, router), () => regenerateSession(req), false)
}

const STILL_AT_PROVIDER = 'you are still signed in at your identity provider'

/**
 * Ends the sign-ins side by side, and then drops the session. If the store fails to end a sign-in's record, the
 * session stays, because the user could not repeat the logout without it.
 */
async function endSession(
  req: Request,
  signIns: SignIn[],
  dropSession: () => Promise<void>,
  goesToProvider: boolean,
): Promise<void> {
  const revocations = new Revocations(req)
  try {
    await Promise.all(signIns.map((signIn) => signIn.end(revocations, { goesToProvider })))
    await dropSession()
  } finally {
    await revocations.finish()
  }
  if (revocations.failure === undefined) return
  const rest = goesToProvider ? `, and ${STILL_AT_PROVIDER}` : ''
  throw unfinished(revocations.failure, `your token may stay valid until it expires${rest}`)
}

/** Replaces the usual advice to try again, which cannot work because the session is gone. */
function unfinished(error: unknown, remainder: string): Error {
  if (!(error instanceof ScopedTokenError)) return asError(error)
  return withAdvice(error, `You are logged out of this app, but ${remainder}`)
}
