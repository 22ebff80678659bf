// One app of the browser benchmark: the same route behind the sign-in that the parent process names.
const { randomBytes, randomUUID } = require('node:crypto')
const { once } = require('node:events')
const { createRequire } = require('node:module')
const path = require('node:path')
const { RedisStore } = require('connect-redis')
const express = require('express')
const session = require('express-session')
const { createClient } = require('redis')
const { moveClock } = require('./browser-tools')

const SECRET = 'for the benchmark only'
const sessions = (store) => session({ secret: SECRET, store, resave: false, saveUninitialized: false })

/** Each function mounts a sign-in whose login starts at `/auth/login`, and returns the route's guard. */
const SIGN_INS = {
  // The least that any sign-in can do if a logout elsewhere must end it: read one record beside the session.
  bareRead(app, { store }) {
    app.use(sessions(store))
    app.get('/auth/login', async (req, res) => {
      req.session.recordId = randomUUID()
      await store.set(req.session.recordId, { token: randomBytes(180).toString('base64url') })
      res.redirect('/')
    })
    return (req, res, next) =>
      store.get(req.session.recordId, (error, record) => (record ? next(error) : res.sendStatus(401)))
  },

  oidcSignIn(app, { store, origin, folder, authUrl, entry, scope }) {
    const load = createRequire(path.join(folder, 'package.json'))
    const { fromSession, ScopedTokenStrategy } = load('passport-scoped-token')
    const iam = new ScopedTokenStrategy({
      authUrl,
      tokenFrom: fromSession(),
      idTokens: [entry],
      cache: { ttlSeconds: 3600 },
    })
    const sso = load('passport-scoped-token/oidc').oidcSignIn(iam, {
      issuer: entry.issuer,
      clientId: entry.audience,
      clientSecret: SECRET,
      callbackUrl: `${origin}/auth/callback`,
      useRefreshTokens: true,
      backchannelLogout: true,
    })
    app.use(sessions(store), sso.router)
    return iam.requireScope(scope)
  },

  expressOpenidConnect(app, { store, origin, entry }) {
    const { auth, requiresAuth } = require('express-openid-connect')
    app.use(
      auth({
        issuerBaseURL: entry.issuer,
        baseURL: origin,
        clientID: entry.audience,
        clientSecret: SECRET,
        secret: SECRET,
        authRequired: false,
        authorizationParams: { response_type: 'code', scope: 'openid profile email offline_access' },
        routes: { login: '/auth/login' },
        session: { store },
        backchannelLogout: true,
        enableTelemetry: false,
      }),
    )
    return requiresAuth()
  },
}

const COMMANDS = {
  /** `origin` is the address that browsers use. By default, that is this instance's own. */
  async start({ kind, redisUrl, ...settings }) {
    // In any other environment, Express prints the error of each refused request.
    const app = express().set('env', 'test')
    const server = app.listen(0, '127.0.0.1')
    server.keepAliveTimeout = 0
    await once(server, 'listening')
    const origin = `http://127.0.0.1:${server.address().port}`
    const store = new RedisStore({ client: await createClient({ url: redisUrl }).connect() })
    const guard = SIGN_INS[kind](app, { store, origin, ...settings })
    app.get('/servers', guard, (_req, res) => res.json({ servers: [] }))
    return origin
  },
  moveClock: ({ seconds }) => (moveClock(seconds), true),
  cpuMicroseconds() {
    const { user, system } = process.cpuUsage()
    return user + system
  },
}

process.on('message', async ({ command, ...rest }) => process.send(await COMMANDS[command](rest)))
process.on('disconnect', () => process.exit())
