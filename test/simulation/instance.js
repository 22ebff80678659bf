// One instance of an app that uses the package as the docs show.

const express = require('express')
const session = require('express-session')
const { agentFor, readBody, send, sleep } = require('./machine')
const { ISSUER } = require('./provider')

const ORIGIN = 'http://localhost'
const TIMEOUT_MS = 5000

function startInstance(world, release) {
  const instance = {
    name: world.newId(release.isOld ? 'old' : 'instance'),
    isOld: release.isOld,
    providerCalls: new Set(),
    /** When this instance last sent each sign-in's refresh token. */
    refreshed: new Map(),
  }

  const agent = agentFor(async (req, res) => {
    const body = await readBody(req)
    if (instance.hasCrashed) return
    const server = req.url.startsWith('/provider') ? world.provider : world.iam
    const reply = await server.handle(instance, req, body)
    if (instance.hasCrashed) return
    if (!reply) res.destroy()
    else
      res
        .writeHead(reply.status, { 'Content-Type': 'application/json', ...reply.headers })
        .end(JSON.stringify(reply.json))
  })
  const iam = new release.ScopedTokenStrategy({
    authUrl: 'http://127.0.0.1/v3',
    tokenFrom: release.fromSession(),
    idTokens: [{ issuer: ISSUER, audience: 'app', identityProvider: 'ACME', protocol: 'openid', agent }],
    timeoutMs: TIMEOUT_MS,
    maxConcurrentCalls: world.setup.maxConcurrentCalls,
    agent,
  })
  const sso = release.oidcSignIn(iam, {
    issuer: ISSUER,
    clientId: 'app',
    callbackUrl: `${ORIGIN}/auth/callback`,
    useRefreshTokens: true,
    backchannelLogout: true,
  })

  const wait = (req, _res, next) =>
    req.headers['x-wait'] ? sleep(Number(req.headers['x-wait'])).then(next) : next()
  const app = express().set('etag', false).set('env', 'test')
  app.use(
    session({
      secret: 'test',
      store: world.connectStore(instance),
      resave: false,
      saveUninitialized: false,
      genid: () => world.newId('session'),
    }),
  )
  app.use(sso.router)
  app.get('/page', wait, iam.requireScope({ project: { id: 'shop' } }, { failWithError: true }), (req, res) =>
    res.end(req.user.id),
  )
  app.post('/note', wait, (req, res) => res.end((req.session.note = world.newId('note'))))
  app.post('/own-logout', (req, res, next) => sso.signOut(req).then(() => res.status(303).end(), next))
  app.use(sso.redirectToSignIn, (error, _req, res, next) =>
    res.headersSent ? next(error) : res.status(error.status ?? 500).end(error.message),
  )

  const browserAgent = agentFor(app)
  return Object.assign(instance, {
    hasSignOut: 'signOut' in sso,
    close: () => iam.close(),
    discard() {
      instance.hasCrashed = true
      void iam.close()
      for (const it of [agent, browserAgent]) it.destroy()
    },
    send: (method, path, headers, body) =>
      send(browserAgent, method, path, { origin: ORIGIN, ...headers }, body),
  })
}

module.exports = { startInstance, TIMEOUT_MS }
