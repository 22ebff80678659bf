import express from 'express'
import session from 'express-session'
import { fromBearer, fromHeader, fromSession } from 'passport-scoped-token'
import { oidcSignIn } from 'passport-scoped-token/oidc'
import { webSso } from 'passport-scoped-token/websso'
import { listen, showError, showUser, startWorld } from '../support/harness'
import { APP, createClient } from './client'

export const ROUTERS = ['webSso', 'oidcSignIn']

/** An app with the documented settings behind a TLS proxy, whose pages `/a` and `/b` need a sign-in. */
export async function startSite(kind, changes?) {
  const {
    flavour,
    options,
    strategy,
    sessions,
    trustProxy = true,
    routes,
    world: given,
    before,
  } = changes ?? {}
  const world = given ?? (await startWorld(flavour))
  const { issuer, audience: clientId } = { ...world.iam.issuer, ...options }
  const { strippedPrefix = '' } = options ?? {}
  const callbackUrl = `${APP}${strippedPrefix}/auth/callback`
  world.iam.addAccount(world.user())
  world.iam.trustCallback(callbackUrl)

  const events = []
  const iam = world.auth({
    tokenFrom: [fromHeader(), fromBearer(), fromSession()],
    idTokens: [{ ...world.iam.issuer, issuer, ...changes?.entry }],
    onEvent: (event) => events.push(event),
    ...strategy,
  })
  const sso =
    kind === 'webSso'
      ? webSso(iam, { identityProvider: 'ACME', protocol: 'saml', callbackUrl, ...options })
      : oidcSignIn(iam, { issuer, clientId, callbackUrl, ...options })

  const store = changes?.store ?? new session.MemoryStore()
  const cookie = { secure: true, sameSite: 'lax' }
  const app = express().set('trust proxy', trustProxy)
  app.use(session({ secret: 'test', store, resave: false, saveUninitialized: false, cookie, ...sessions }))
  before?.(app)
  app.use(changes?.mountAt ?? '/', sso.router)
  app.get('/', (_req, res) => res.send('home'))
  app.get(['/a', '/b'], iam.requireScope(world.inShop, { failWithError: true }), showUser)
  app.post('/form', iam.requireScope(world.inShop, { failWithError: true }), showUser)
  app.get('/token', iam.requireScope(world.inShop), (req, res) => res.json(req.authInfo.token))
  app.get('/who', (req, res, next) => sso.session(req).then((who) => res.json({ who }), next))
  app.get('/note', (req, res) => res.json({ note: req.session.note }))
  app.post('/note', (req, res) => res.json((req.session.note = req.query.text)))
  routes?.(app, { iam, sso, world, issuer })
  const backend = await listen(app.use(sso.redirectToSignIn, showError))

  const newBrowser = (settings?) => createClient(backend, { strippedPrefix, ...settings })
  const refusals = () => events.filter((it) => it.type === 'verdict' && !it.allowed).map((it) => it.reason)
  return { world, iam, sso, backend, store, events, refusals, newBrowser, browser: newBrowser() }
}
