import { randomBytes } from 'node:crypto'
import path from 'node:path'
import express, { Router, type ErrorRequestHandler } from 'express'
import session from 'express-session'
import {
  fromSession,
  getScopedAuth,
  requireAnyRole,
  ScopedTokenError,
  type ScopedTokenStrategy,
} from 'passport-scoped-token'
import type { Cloud } from './cloud'
import { actionDonePage, refusalPage, scopePage, scopesPage, signInPage, type Action } from './views'
import { waysIn } from './ways-in'

const ACTIONS: Action[] = [
  { id: 'list', label: 'List servers', roles: ['reader', 'readonly', 'te_admin'] },
  { id: 'restart', label: 'Restart a server', roles: ['member', 'te_admin'] },
  { id: 'delete', label: 'Delete a server', roles: ['admin', 'te_admin'] },
]

/** The pages. The session holds the unscoped token alone, and each page gets its roles from its own scope. */
export function site(
  iam: ScopedTokenStrategy,
  cloud: Cloud,
  identityProvider: string,
  appUrl: string,
): Router {
  const ways = waysIn(iam, cloud, identityProvider, appUrl)
  const pages = Router()
  pages.use(express.static(path.join(__dirname, '../public')))
  pages.use((_req, res, next) => {
    res
      .set('Content-Security-Policy', "default-src 'self'; frame-ancestors 'none'")
      .set('Cache-Control', 'no-store')
    next()
  })
  // In production: a fixed secret, a real store and secure cookies. SameSite keeps other sites from posting actions.
  const secret = randomBytes(32).toString('hex')
  pages.use(session({ secret, resave: false, saveUninitialized: false, cookie: { sameSite: 'lax' } }))
  for (const { sso } of ways) pages.use(sso.router)

  pages.get('/', (req, res) => {
    // No loop: redirectToSignIn takes a dead token out of the session before it leads here.
    if ('scopedToken' in req.session) res.redirect(303, '/scopes')
    else res.send(signInPage(ways, typeof req.query.returnTo === 'string' ? req.query.returnTo : '/scopes'))
  })

  // The ways fill the same session record, so any of them can end it, or notice that it has lapsed.
  const [first] = ways
  if (!first) return pages
  pages.post('/logout', (_req, res) => res.redirect(307, `${first.path}/logout`))

  pages.get('/scopes', async (req, res) => {
    res.send(scopesPage(await iam.listScopes((await fromSession()(req)) ?? '')))
  })

  const failWithError = true
  const inScope = Router()
  inScope.get('/', (req, res) => {
    res.send(scopePage(getScopedAuth(req).user, req.baseUrl, ACTIONS))
  })
  for (const action of ACTIONS) {
    inScope.post(`/${action.id}`, requireAnyRole(action.roles, { failWithError }), (req, res) => {
      res.send(actionDonePage(getScopedAuth(req).user, req.baseUrl, action))
    })
  }
  pages.use(
    '/projects/:id',
    iam.requireScope((req) => ({ project: { id: req.params.id } }), { failWithError }),
    inScope,
  )
  pages.use(
    '/domains/:id',
    iam.requireScope((req) => ({ domain: { id: req.params.id } }), { failWithError }),
    inScope,
  )

  return pages.use(first.sso.redirectToSignIn, showRefusal)
}

const showRefusal: ErrorRequestHandler = (error: unknown, _req, res, next) => {
  if (error instanceof ScopedTokenError) res.status(error.status).set(error.headers).send(refusalPage(error))
  else next(error)
}
