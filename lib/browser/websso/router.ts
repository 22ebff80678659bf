import { promisify } from 'node:util'
import express, {
  type ErrorRequestHandler,
  type NextFunction,
  type Request,
  type RequestHandler,
  type Response,
} from 'express'
import { isRecord, mistake } from '../../model/checks'
import { invalidToken, ScopedTokenError } from '../../model/errors'
import type { FederatedToken } from '../../core/sign-in'
import { isWellFormed, readToken } from '../../model/token'
import { refuse } from '../../express/refuse'
import { STATE } from '../../express/state'
import { ScopedTokenStrategy } from '../../express/strategy'
import { fromCookie } from '../../express/token-sources'
import { isLocalPath, parseWebSsoOptions, type WebSsoOptions } from './options'
import * as session from './session'

/** Browser sign-in for one strategy. */
export interface WebSso {
  /** Serves login, callback and logout at the paths that `callbackUrl` implies. Mount it after express-session. */
  router: RequestHandler
  /**
   * An error handler for routes with `failWithError`. On a 401 it sends a browser that asked for a page to
   * sign-in, and answers anyone else in JSON. Other errors pass through.
   */
  redirectToSignIn: ErrorRequestHandler
  /** Starts a new session with the result of `federate`, for sign-ins that do not use WebSSO. */
  signIn(req: Request, federated: FederatedToken): Promise<void>
}

const readForm = promisify<Request, Response>(express.urlencoded({ extended: false, limit: '100kb' }))

/** Keystone's WebSSO over the app's express-session. The strategy needs `fromSession()` in its `tokenFrom`. */
export function webSso(strategy: ScopedTokenStrategy, options: WebSsoOptions): WebSso {
  if (!(strategy instanceof ScopedTokenStrategy))
    throw mistake('the first argument of webSso', 'a ScopedTokenStrategy')
  const state = strategy[STATE]
  const settings = parseWebSsoOptions(options, state.settings)
  const { appOrigin, basePath, sessionKey } = settings
  const secure = appOrigin.startsWith('https:')
  // The prefix stops sibling subdomains from planting a ticket.
  const ticketCookie = `${secure ? '__Host-' : ''}scoped-token-ticket`
  const cookieOptions = { httpOnly: true, sameSite: 'lax', path: '/', secure } as const

  async function login(req: Request, res: Response): Promise<void> {
    await session.beginLogin(req, sessionKey, req.query.returnTo)
    res.redirect(303, settings.keystoneLoginUrl)
  }

  /** Keystone's post has no session cookie. The GET that it is redirected to does, and finishes the job. */
  async function receive(req: Request, res: Response): Promise<void> {
    session.leaveSessionAlone(req)
    if (!settings.origins.includes(req.headers.origin ?? '')) {
      throw forbidden(
        req.headers.origin === 'null'
          ? "The browser hid where the sign-in came from. It does so when Keystone is on https and this app is not, or under a strict Referrer-Policy on Keystone's page."
          : 'The sign-in was not posted by the identity service. Start again from the sign-in page.',
      )
    }
    // The parser's errors can carry the body.
    await readForm(req, res).catch(() => Promise.reject(invalidToken('The posted form could not be read')))
    const body: unknown = req.body
    const token = readToken(isRecord(body) ? body.token : undefined)
    if (!isWellFormed(token)) throw invalidToken('The posted token is malformed')
    const ticket = await session.parkToken(req, token)
    res.cookie(ticketCookie, ticket, { ...cookieOptions, maxAge: session.PARKED_MS })
    res.redirect(303, `${basePath}/callback`)
  }

  async function finish(req: Request, res: Response): Promise<void> {
    res.clearCookie(ticketCookie, cookieOptions)
    const token = await session.takeParkedToken(req, fromCookie(ticketCookie)(req))
    const returnTo = token === undefined ? undefined : session.takeLogin(req, sessionKey)
    if (returnTo === undefined) {
      throw forbidden(
        'This browser did not begin a sign-in just now, or withheld its cookies. Start again from the sign-in page.',
      )
    }
    await session.startSession(
      req,
      sessionKey,
      await state.signIn.confirm(token, settings.identityProvider, ''),
    )
    res.redirect(303, returnTo)
  }

  async function logout(req: Request, res: Response): Promise<void> {
    const { origin, 'sec-fetch-site': site } = req.headers
    // Under `Referrer-Policy: no-referrer`, the app's own forms send `Origin: null`.
    if (origin !== appOrigin && site !== 'same-origin') {
      session.leaveSessionAlone(req)
      throw forbidden("Log out from one of this app's own pages.")
    }
    const token = await session.endSession(req, sessionKey)
    if (token !== undefined) await strategy.revoke(token)
    res.redirect(303, '/')
  }

  function sendToSignIn(error: ScopedTokenError, req: Request, res: Response, next: NextFunction): void {
    if (session.isSignedIn(req, sessionKey)) {
      if (error.code === 'missing_token') {
        next(
          mistake(
            "the strategy's tokenFrom",
            'given fromSession(), and requireScope must come before guards',
          ),
        )
        return
      }
      // The sign-in page may have an optional scope, which a dead token would fail again.
      session.forgetToken(req, sessionKey)
    }
    const returnTo = req.method === 'GET' && isLocalPath(req.originalUrl) ? req.originalUrl : '/'
    res.redirect(303, `${settings.signInPath}?returnTo=${encodeURIComponent(returnTo)}`)
  }

  const routes = new Map([
    [`GET ${basePath}/login`, login],
    [`POST ${basePath}/callback`, receive],
    [`GET ${basePath}/callback`, finish],
    [`POST ${basePath}/logout`, logout],
  ])

  return {
    router(req, res, next) {
      const route = routes.get(`${req.method} ${req.baseUrl}${req.path}`)
      if (!route) {
        next()
        return
      }
      res.set('Cache-Control', 'no-store')
      route(req, res).catch((error: unknown) => {
        if (error instanceof ScopedTokenError) state.monitor.refused(error)
        refuse(error, res, next, state.failWithError)
      })
    },

    redirectToSignIn(error: unknown, req, res, next) {
      // A failed sign-in must be shown, or the browser would go round in circles.
      const isOwnRoute = routes.has(`${req.method} ${req.originalUrl.split('?')[0] ?? ''}`)
      if (!(error instanceof ScopedTokenError) || error.status !== 401 || isOwnRoute) next(error)
      else if (isBrowserPage(req)) sendToSignIn(error, req, res, next)
      else refuse(error, res, next, false)
    },

    signIn: (req, federated) => session.startSession(req, sessionKey, federated),
  }
}

function forbidden(message: string): ScopedTokenError {
  return new ScopedTokenError('forbidden', message)
}

/** Browsers name HTML when they navigate. `fetch` and API clients accept anything, or JSON. */
function isBrowserPage({ headers }: Request): boolean {
  return (headers.accept ?? '').includes('text/html') && !headers.authorization && !headers['x-auth-token']
}
