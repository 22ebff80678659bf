import { randomUUID } from 'node:crypto'
import express from 'express'
import session from 'express-session'
import { listen, movableClock, result, sleep, startWorld } from '../support/harness'
import { startSite } from './site'

export const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'

/** A provider that rotates refresh tokens, and ends a grant when one is used twice. Tests change its fields. */
async function startProvider(world, metadata) {
  const real = world.iam.issuer.issuer
  const app = express().use(express.urlencoded({ extended: false }))
  const issuer = await listen(app)
  const [codes, grants] = [new Map(), new Map()]
  const provider = {
    issuer,
    /** Who logs in next, and the further claims of that login's ID tokens. */
    user: world.user(),
    claims: {},
    /** Added to the claims of a renewed ID token, and to the responses of a login and a refresh. */
    renewedClaims: {},
    loginFields: {},
    refreshFields: {},
    /** Runs before a refresh is handled. If it responds, the refresh token stays unused. */
    beforeRefresh: (res) => void res,
    logins: [],
    refreshes: 0,
    reuses: 0,
    refreshTokens: [],
    idTokens: [],
    revoked: [],
    discoveries: 0,
    logoutToken: (claims) =>
      world.iam.mintIdToken(provider.user, { iss: issuer, events: { [LOGOUT_EVENT]: {} }, ...claims }),
  }

  function issue(grant, claims, fields) {
    const idToken = world.iam.mintIdToken(grant.user, { iss: issuer, ...grant.claims, ...claims })
    const body = {
      token_type: 'Bearer',
      access_token: 'x',
      id_token: idToken,
      refresh_token: randomUUID(),
      ...fields,
    }
    provider.idTokens.push(idToken)
    if (body.refresh_token) {
      grants.set((grant.latest = body.refresh_token), grant)
      provider.refreshTokens.push(body.refresh_token)
    }
    return body
  }

  app.get('/.well-known/openid-configuration', (_req, res) => {
    provider.discoveries++
    res.json({
      issuer,
      jwks_uri: `${real}/jwks`,
      authorization_endpoint: `${issuer}/authorize`,
      token_endpoint: `${issuer}/token`,
      revocation_endpoint: `${issuer}/revoke`,
      end_session_endpoint: `${issuer}/logout`,
      ...metadata(issuer),
    })
  })
  app.get('/authorize', (req, res) => {
    const code = randomUUID()
    provider.logins.push({ ...req.query })
    codes.set(code, { user: provider.user, claims: provider.claims, nonce: req.query.nonce })
    res.redirect(`${req.query.redirect_uri}?code=${code}&state=${req.query.state}`)
  })
  app.post(['/token', '/protocol/openid-connect/token'], async (req, res) => {
    const login = codes.get(req.body.code)
    if (login) return res.json(issue(login, { nonce: login.nonce }, provider.loginFields))
    provider.refreshes++
    await provider.beforeRefresh(res)
    if (res.headersSent) return
    const grant = grants.get(req.body.refresh_token)
    if (grant.latest === req.body.refresh_token)
      return res.json(issue(grant, provider.renewedClaims, provider.refreshFields))
    provider.reuses++
    grant.latest = undefined
    res.status(400).json({ error: 'invalid_grant' })
  })
  app.post('/revoke', (req, res) => res.json(provider.revoked.push(req.body.token)))
  return provider
}

/** Two instances of an app with `oidcSignIn`, which share nothing but the session store. */
export async function startInstances(options, { metadata = (issuer) => void issuer, ...changes } = {}) {
  const [world, clock] = [await startWorld(), movableClock()]
  const provider = await startProvider(world, metadata)
  const store = new session.MemoryStore()
  // `changes.authUrl` can put a proxy in front of the IAM.
  const proxy = await changes.authUrl?.(world.iam.url)
  if (proxy) changes.strategy = { ...changes.strategy, authUrl: proxy.url }
  const settings = { world, store, options: { issuer: provider.issuer, ...options }, ...changes }
  const sites = [await startSite('oidcSignIn', settings), await startSite('oidcSignIn', settings)]

  /** One browser. `at[0]` and `at[1]` send its requests to one instance each. */
  function newBrowser() {
    const cookies = new Map()
    return sites.map((site) => site.newBrowser({ cookies }))
  }

  async function signIn(at = newBrowser()) {
    const page = await at[0].open('/auth/login?returnTo=/a')
    if (page.status !== 200) throw new Error(`The sign-in failed: ${page.status} ${page.text}`)
    return at
  }

  /** The unscoped token that the session of this browser holds. */
  function sessionToken([{ cookies }]) {
    const id = /^s%3A([^.]+)/.exec(cookies.get('connect.sid'))[1]
    return JSON.parse(store.sessions[id]).scopedToken.token
  }

  const worksAtIam = async (token) => (await result(world.auth().exchange(token, world.inShop))) === 'ok'
  const events = () => sites.flatMap((site) => site.events)
  return { world, clock, provider, store, sites, newBrowser, signIn, sessionToken, worksAtIam, events }
}

/** Makes every call to the store take `delayMs(method, id, record)`, half before it takes effect and half after. */
export function slowDown(store, delayMs) {
  for (const method of ['get', 'set', 'destroy']) {
    const original = store[method].bind(store)
    store[method] = async (...args) => {
      const [done, half] = [args.pop(), delayMs(method, ...args) / 2]
      await sleep(half)
      original(...args, (...outcome) => void sleep(half).then(() => done(...outcome)))
    }
  }
}

/** Makes the store's calls fail while `fails(method, id, record)` is true. Returns a function that repairs it. */
export function breakStore(store, fails) {
  let isBroken = true
  for (const method of ['get', 'set', 'destroy']) {
    const original = store[method].bind(store)
    store[method] = (...args) =>
      isBroken && fails(method, ...args) ? args.at(-1)(new Error('The store is down')) : original(...args)
  }
  return () => (isBroken = false)
}
