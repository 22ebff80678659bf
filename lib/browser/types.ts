import type { ErrorRequestHandler, Request, RequestHandler } from 'express'
import type { FederatedToken } from '../core/sign-in'
import type { EventUser } from '../model/user'

/** Who is signed in, as `sso.session(req)` returns it. It holds no token. */
export interface SessionInfo {
  /**
   * The user's id, name, domain and identity provider. It is null for a session that release 0.1 or 0.2 stored,
   * and if the app passed `signIn` a copy of the result of `federate`.
   */
  user: EventUser | null
  /** When the sign-in ends if the user makes no further request. ISO 8601, UTC. */
  expires_at: string
}

/** Browser sign-in for one strategy, as `oidcSignIn` and `webSso` return it. */
export interface BrowserSignIn {
  /**
   * Middleware that serves the login, callback and logout routes beside `callbackUrl`.
   * Mount it after express-session.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import session from 'express-session'
   * import type { OidcSignIn } from 'passport-scoped-token/oidc'
   *
   * declare const sso: OidcSignIn, secret: string
   *
   * express().use(session({ secret, resave: false, saveUninitialized: false }), sso.router)
   * ```
   */
  router: RequestHandler
  /**
   * An error handler for routes with `failWithError`, including those of `passport.authenticate`. On a 401, it
   * redirects a page request to sign-in, tells the user that a form was not submitted, and responds to a script or API
   * client with JSON or the strategy's `onRefusal`. Other errors go to the next handler.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   * import type { OidcSignIn } from 'passport-scoped-token/oidc'
   *
   * declare const iam: ScopedTokenStrategy, sso: OidcSignIn, id: string
   *
   * const app = express()
   * app.get('/me', iam.requireScope({ project: { id } }, { failWithError: true }), (req, res) => res.json(req.user))
   * app.use(sso.redirectToSignIn)
   * ```
   */
  redirectToSignIn: ErrorRequestHandler
  /**
   * Signs the browser in with the result of `federate`. Use it for a login that the app handles itself, such as
   * SAML on OTC. The session gets a new id. Such a sign-in is never renewed.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import type { ScopedTokenStrategy } from 'passport-scoped-token'
   * import type { WebSso } from 'passport-scoped-token/websso'
   *
   * declare const iam: ScopedTokenStrategy, sso: WebSso
   * declare const checkThatThisBrowserBeganTheLogin: express.RequestHandler
   *
   * express().post('/saml', express.urlencoded(), checkThatThisBrowserBeganTheLogin, async (req, res) => {
   *   await sso.signIn(req, await iam.federate({ samlResponse: req.body.SAMLResponse, identityProvider: 'ACME' }))
   *   res.redirect(303, '/')
   * })
   * ```
   */
  signIn(req: Request, federated: FederatedToken): Promise<void>
  /**
   * Ends the session's sign-ins as `POST …/logout` does, but sends no response and checks no origin. Call it in a
   * logout route of your own, before Passport's `req.logout()`. The request is left with a new, empty session.
   * It rejects if the session store or the IAM fails.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import type { OidcSignIn } from 'passport-scoped-token/oidc'
   *
   * declare const sso: OidcSignIn, checkCsrfToken: express.RequestHandler
   *
   * express().post('/goodbye', checkCsrfToken, async (req, res) => {
   *   await sso.signOut(req)
   *   res.redirect(303, '/')
   * })
   * ```
   */
  signOut(req: Request): Promise<void>
  /**
   * Returns who is signed in, or null. It needs no scope and calls neither the IAM nor the provider, so it suits
   * a public page. Use it for display only: it does not notice a token that was revoked at the IAM.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import type { OidcSignIn } from 'passport-scoped-token/oidc'
   *
   * declare const sso: OidcSignIn
   *
   * express().get('/whoami', async (req, res) => {
   *   const session = await sso.session(req)
   *   res.json({ signedIn: session !== null, name: session?.user?.name })
   * })
   * ```
   */
  session(req: Request): Promise<SessionInfo | null>
}
