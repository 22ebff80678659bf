import { randomBytes } from 'node:crypto'
import path from 'node:path'
import express, { Router, type ErrorRequestHandler } from 'express'
import session from 'express-session'
import type { ScopedTokenStrategy } from 'passport-scoped-token'
import type { Cloud } from './cloud'
import { provideCsrfToken } from './csrf'
import { notFound, publicError } from './errors'
import { portal } from './portal'
import { signInMethods } from './sign-in-methods'
import { errorPage, show, signInPage } from './views'

/** What every page needs: the session, sign-in and logout, the CSRF token, and the error pages. */
export function site(
  iam: ScopedTokenStrategy,
  cloud: Cloud,
  identityProvider: string,
  appUrl: string,
): Router {
  const pages = Router()
  pages.use(express.static(path.join(__dirname, '../public')))
  pages.use((_req, res, next) => {
    res
      .set('Content-Security-Policy', "default-src 'self'; base-uri 'none'; frame-ancestors 'none'")
      .set('Cache-Control', 'no-store')
    next()
  })
  // In production, use a fixed secret and a real store, so that sign-ins outlive a restart.
  const secret = randomBytes(32).toString('hex')
  const cookie = { sameSite: 'lax', secure: 'auto' } as const
  pages.use(session({ secret, resave: false, saveUninitialized: false, cookie }))

  const methods = signInMethods(iam, cloud, identityProvider, appUrl)
  // Both routers use the same session field, so either one can read, end or restart any sign-in.
  const [first] = methods
  if (!first)
    return pages.get('/', (_req, res) => show(res, signInPage([], '/', false))).use(notFound, showError)

  for (const { sso } of methods) pages.use(sso.router)
  // A logout needs no CSRF token. The router checks its origin, and it must also work from an old tab.
  pages.post('/logout', (_req, res) => res.redirect(307, `${first.path}/logout`))
  pages.get('/logout', (_req, res) => res.redirect(303, '/'))

  pages.use(async (req, res, next) => {
    res.locals.signIn = await first.sso.session(req)
    next()
  })
  pages.use(express.urlencoded({ extended: false }), provideCsrfToken(secret))

  pages.get('/', (req, res) => {
    const returnTo = urlWithin(appUrl, req.query.returnTo) ?? '/scopes'
    if (res.locals.signIn) res.redirect(303, returnTo)
    else show(res, signInPage(methods, returnTo, 'loggedOut' in req.query))
  })
  return pages.use(portal(iam, cloud), notFound, first.sso.redirectToSignIn, showError)
}

/** Anyone can put a `returnTo` into a link, so one that leads to another site is dropped. */
function urlWithin(appUrl: string, value: unknown): string | undefined {
  const url = typeof value === 'string' ? URL.parse(value, appUrl) : null
  return url?.href.startsWith(new URL('/', appUrl).href) ? url.href : undefined
}

const showError: ErrorRequestHandler = (error: unknown, req, res, next) => {
  if (res.headersSent) {
    next(error)
    return
  }
  const shown = publicError(error)
  if ('headers' in shown) res.set(shown.headers)
  show(res.status(shown.status), errorPage(shown, res.locals.attempt, req.method === 'GET'))
}
