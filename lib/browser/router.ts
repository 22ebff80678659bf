import type { ErrorRequestHandler, NextFunction, Request, RequestHandler } from 'express'
import type { FederatedToken } from '../core/sign-in'
import { isFromFederate } from '../express/federate'
import { asError } from '../express/refuse'
import { ScopedTokenError } from '../model/errors'
import {
  Curable,
  explainFederation,
  forbidden,
  problemOf,
  reworded,
  showFailure,
  signInFailed,
  StrayCallback,
} from './failure'
import { claimFreshTry, forgetTries, hasSignedInSince, isOnFreshTry, noteSignIn } from './fresh-try'
import { forgetLogins, isLive, type Login } from './logins'
import type { RouterSettings } from './options'
import { answerUnauthorized } from './redirect'
import * as session from './session'
import type { StrategyLink } from './strategy-link'
import { Visit } from './visit'

/** Browser sign-in for one strategy. */
export interface BrowserSignIn {
  /** Serves login, callback and logout at the paths that `callbackUrl` implies. Mount it after express-session. */
  router: RequestHandler
  /**
   * An error handler for routes with `failWithError`. On a 401 it sends a browser that asked for a page to
   * sign-in, or says why that would not help, and answers anyone else in JSON. Other errors pass through.
   */
  redirectToSignIn: ErrorRequestHandler
  /** Starts a new session with the result of `federate`, for a sign-in of the app's own. */
  signIn(req: Request, federated: FederatedToken): Promise<void>
}

// A sign-in that failed at any router must be shown, or the browser would go round in circles.
const failedHere = new WeakSet<Request>()

type Route = (visit: Visit) => Promise<void>

/** @internal What differs between WebSSO and OpenID Connect. */
export interface Protocol {
  login: Route
  callback: Route
  postedCallback?: Route
  /** Where the browser goes to end its session at the provider too. */
  logoutUrl?: () => Promise<string>
}

/** @internal */
export function createRouter(
  link: StrategyLink,
  settings: RouterSettings,
  protocol: Protocol,
): BrowserSignIn {
  const { basePath, sessionKey, strippedPrefix } = settings
  const loginPath = `${basePath}/login`

  async function login(visit: Visit): Promise<void> {
    const { req, query } = visit
    if (query.getAll('returnTo').length === 1) visit.returnTo = query.get('returnTo')
    // Without cookies, every try would look like the first.
    if (query.has('retry') && !isOnFreshTry(visit))
      throw forbidden('This browser did not keep the cookies of this app. Allow them for this site.')
    // Makes express-session send its cookie if it can, so that the callback sees whether it did.
    if (session.suspectSetting(req)) await session.writeToSession(req, `${sessionKey}Probe`, {})
    await protocol.login(visit)
  }

  async function logout(visit: Visit): Promise<void> {
    const { req, res } = visit
    const { origin, 'sec-fetch-site': site } = req.headers
    // Under `Referrer-Policy: no-referrer`, the app's own forms send `Origin: null`.
    if (origin !== settings.appOrigin && site !== 'same-origin') {
      session.leaveSessionAlone(req)
      throw forbidden("Log out from one of this app's own pages.")
    }
    forgetTries(visit)
    forgetLogins(visit)
    const token = await session.endSession(req, sessionKey)
    const [revoked, destination] = await Promise.allSettled([
      token === undefined ? undefined : link.revoke(req, token),
      protocol.logoutUrl?.(),
    ])
    if (revoked.status === 'rejected') {
      const rest = protocol.logoutUrl ? ', and you are still signed in at your identity provider' : ''
      throw unfinishedLogout(revoked.reason, `your token may stay valid until it expires${rest}`)
    }
    if (destination.status === 'rejected')
      throw unfinishedLogout(destination.reason, 'you are still signed in at your identity provider')
    res.redirect(303, destination.value ?? settings.afterLogoutPath)
  }

  function recover(visit: Visit, route: Route, error: ScopedTokenError, next: NextFunction): void {
    const { req, res, isPerson } = visit
    if (isPerson && error instanceof StrayCallback && session.isSignedIn(req, sessionKey)) {
      res.redirect(303, visit.returnTo)
      return
    }
    if (!isFromFederate(error)) link.trace(error)
    if (isPerson && error instanceof Curable && claimFreshTry(visit)) {
      res.redirect(303, `${visit.withReturnTo(loginPath)}&retry=1`)
      return
    }
    const page =
      route === logout
        ? { title: 'Logout did not finish', link: { label: 'Continue', href: settings.afterLogoutPath } }
        : signInFailed(visit, loginPath)
    showFailure(
      visit,
      isFromFederate(error) ? explainFederation(error) : error,
      next,
      link.failWithError,
      page,
    )
  }

  const routes = new Map<string, Route | undefined>([
    [`GET ${loginPath}`, login],
    [`GET ${basePath}/callback`, protocol.callback],
    [`POST ${basePath}/callback`, protocol.postedCallback],
    [`POST ${basePath}/logout`, logout],
  ])

  return {
    router(req, res, next) {
      const route = routes.get(`${req.method} ${strippedPrefix}${req.baseUrl}${req.path}`)
      if (!route) {
        next()
        return
      }
      const visit = new Visit(req, res.set('Cache-Control', 'no-store'), settings)
      route(visit)
        .catch((error: unknown) => {
          if (!(error instanceof ScopedTokenError)) throw asError(error)
          failedHere.add(req)
          recover(visit, route, error, next)
        })
        .catch(next)
    },

    redirectToSignIn(error: unknown, req, res, next) {
      const visit = new Visit(req, res, settings)
      const isOfSignIn = failedHere.has(req) || routes.get(`${req.method} ${visit.publicPath}`)
      if (!(error instanceof ScopedTokenError) || error.status !== 401 || isOfSignIn) next(error)
      else answerUnauthorized(visit, error, next, link.failWithError)
    },

    async signIn(req, federated) {
      await session.startSession(req, sessionKey, federated)
      if (req.res?.headersSent === false) noteSignIn(new Visit(req, req.res, settings))
    },
  }
}

/** @internal Starts the session. `getToken` runs only for a login that can still lead to one. */
export async function finishLogin(
  visit: Visit,
  login: Login,
  getToken: () => Promise<FederatedToken>,
): Promise<void> {
  const { req, settings } = visit
  visit.returnTo = login.returnTo
  const setting = session.hasSessionCookie(req) ? undefined : session.suspectSetting(req)
  if (setting) throw forbidden(setting)
  try {
    if (!isLive(login))
      throw new Curable('forbidden', 'The sign-in took longer than ten minutes. Start it again.')
    await session.startSession(req, settings.sessionKey, await getToken())
    noteSignIn(visit)
  } catch (error) {
    // Tabs share one fresh try, and need none once another tab has signed in meanwhile.
    const isOvertaken = visit.isPerson && hasSignedInSince(visit, login.at)
    if (!(error instanceof Curable && isOvertaken)) throw error
  }
}

/** The session is gone, so there is nothing to try again. */
function unfinishedLogout(error: unknown, remainder: string): unknown {
  if (!(error instanceof ScopedTokenError)) return error
  return reworded(error, `${problemOf(error)}. You are logged out of this app, but ${remainder}.`)
}
