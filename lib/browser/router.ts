/** The routes and error handling that `oidcSignIn` and `webSso` share. */

import type { NextFunction } from 'express'
import { refusalBehind } from '../express/answer-refusals'
import { isFromFederate } from '../express/federate'
import { asError } from '../express/refuse'
import { makeCheapToExtend } from '../express/request-shape'
import { ScopedTokenError } from '../model/errors'
import { isoTime } from '../util/time'
import {
  explainFederation,
  forbidden,
  RetryableError,
  showFailure,
  signInFailed,
  StrayCallback,
} from './failure'
import { isLive, type Login } from './logins'
import { logOut, signOut, type ProviderLogoutUrl } from './logout'
import { routeKey } from './options'
import type { Page } from './page'
import { respondToUnauthorized } from './redirect'
import { currentSignIn, register, stateOf, type RouterParts } from './registry'
import { claimRetry, hasSignedInSince, isRetrying, noteSignIn } from './retry'
import { hasSessionCookie, suspectSetting, writeToSession } from './session'
import { startSession, type NewSignIn } from './start-session'
import { isSignedIn } from './stored-sign-in'
import type { BrowserSignIn } from './types'
import { Visit } from './visit'

type Route = (visit: Visit) => Promise<void>

/** The parts that differ between WebSSO and OpenID Connect. */
export interface Protocol {
  login: Route
  callback: Route
  postedCallback?: Route
  backchannelLogout?: Route | undefined
  logoutUrl?: ProviderLogoutUrl | undefined
}

export function createRouter(parts: RouterParts, protocol: Protocol): BrowserSignIn {
  const { link, settings } = parts
  const { basePath, sessionKey, signInPath, strippedPrefix } = settings
  const loginPath = `${basePath}/login`
  register(parts)

  async function login(visit: Visit): Promise<void> {
    const { req, query } = visit
    if (query.getAll('returnTo').length === 1) visit.returnTo = query.get('returnTo')
    // The retry cookie is missing. Without cookies, every retry would look like the first and never end.
    // Instances of release 0.3 and earlier have their own cookie for this, and so their own parameter, `retry`.
    if (query.has('again') && !isRetrying(visit))
      throw forbidden('This browser did not keep the cookies of this app. Allow them for this site.')
    // The session cookie's settings may keep it from arriving, as `secure` does over plain http. Writing to the session
    // makes express-session send the cookie now, so that the callback can check for it and name the wrong setting.
    if (suspectSetting(req)) await writeToSession(req, `${sessionKey}Probe`, {})
    await protocol.login(visit)
  }

  const logout: Route = (visit) => logOut(visit, parts, protocol.logoutUrl)

  function handleFailure(visit: Visit, route: Route, error: ScopedTokenError, next: NextFunction): void {
    const { req, res, isNavigation } = visit
    if (isNavigation && error instanceof StrayCallback && isSignedIn(req, sessionKey)) {
      res.redirect(303, visit.returnTo)
      return
    }
    if (!isFromFederate(error)) link.reportRefusal(error)
    if (isNavigation && error instanceof RetryableError && claimRetry(visit)) {
      res.redirect(303, `${visit.withReturnTo(loginPath)}&again=1`)
      return
    }
    const heading = route === logout ? logoutFailed(visit) : signInFailed(visit, loginPath)
    const shown = isFromFederate(error) ? explainFederation(error) : error
    // The provider reads the response to a back-channel logout, so the app's error format does not apply.
    const onRefusal = route === protocol.backchannelLogout ? undefined : link.onRefusal
    showFailure(visit, shown, next, { ...link, onRefusal }, heading)
  }

  // The callback does not serve HEAD, because that request would use up the login.
  const base = routeKey(basePath)
  const routes = new Map<string, Route | undefined>([
    [`GET ${base}/login`, login],
    [`HEAD ${base}/login`, login],
    [`GET ${base}/callback`, protocol.callback],
    [`POST ${base}/callback`, protocol.postedCallback],
    [`POST ${base}/logout`, logout],
    [`POST ${base}/backchannel-logout`, protocol.backchannelLogout],
  ])

  /** The app's own sign-in page stays the app's, even if only its case or a slash sets it apart from a route. */
  function routeFor(method: string, path: string): Route | undefined {
    return path === signInPath && path !== loginPath ? undefined : routes.get(`${method} ${routeKey(path)}`)
  }

  return {
    router(req, res, next) {
      if (settings.tracksSignIns) {
        makeCheapToExtend(req)
        stateOf(req).routers.push(parts)
      }
      const route = routeFor(req.method, strippedPrefix + req.baseUrl + req.path)
      if (!route) {
        next()
        return
      }
      const visit = new Visit(req, res.set('Cache-Control', 'no-store'), settings)
      route(visit)
        .catch((error: unknown) => {
          if (!(error instanceof ScopedTokenError)) throw asError(error)
          stateOf(req).hasFailedSignIn = true
          handleFailure(visit, route, error, next)
        })
        .catch(next)
    },

    redirectToSignIn(error: unknown, req, res, next) {
      const visit = new Visit(req, res, settings)
      const isFailedSignIn = stateOf(req).hasFailedSignIn ?? routeFor(req.method, visit.publicPath)
      const refusal = refusalBehind(error, req, res)?.error
      if (refusal?.status !== 401 || isFailedSignIn) next(error)
      else respondToUnauthorized(visit, refusal, next, link).catch(next)
    },

    async signIn(req, federated) {
      await startSession(req, parts, { federated })
      if (req.res?.headersSent === false) noteSignIn(new Visit(req, req.res, settings))
    },

    signOut: (req) => signOut(req, parts),

    async session(req) {
      const signIn = currentSignIn(req, parts)
      const endsAt = (await signIn?.expiry()) ?? 0
      if (endsAt <= Date.now()) return null
      const user = signIn?.stored.user
      return { user: user ? { ...user, domain: { ...user.domain } } : null, expires_at: isoTime(endsAt) }
    },
  }
}

/** Ends a callback by starting the session. `complete` gets the token, and runs only if the login is still valid. */
export async function finishLogin(
  visit: Visit,
  parts: RouterParts,
  login: Login,
  complete: () => Promise<NewSignIn>,
): Promise<void> {
  const { req } = visit
  visit.returnTo = login.returnTo
  const setting = hasSessionCookie(req) ? undefined : suspectSetting(req)
  if (setting) throw forbidden(setting)
  try {
    if (!isLive(login))
      throw new RetryableError('forbidden', 'The sign-in took longer than ten minutes. Start it again.')
    await startSession(req, parts, await complete())
    noteSignIn(visit)
  } catch (error) {
    // All tabs share one login retry. This tab needs none if another has signed in since this login began.
    const isOvertaken = visit.isNavigation && hasSignedInSince(visit, login.at)
    if (!(error instanceof RetryableError && isOvertaken)) throw error
  }
}

/** `logOut` has set `Location` if the logout at the provider is still possible. */
function logoutFailed({ res, settings }: Visit): Pick<Page, 'title' | 'link'> {
  const providerUrl = res.get('Location')
  const link = providerUrl
    ? { label: 'Log out at your identity provider', href: providerUrl }
    : { label: 'Continue', href: settings.afterLogoutPath }
  return { title: 'Logout did not finish', link }
}
