// The app that fleet.js runs: the built package, with the settings that the manual gives for a proxy.
const { RedisStore } = require('connect-redis')
const express = require('express')
const session = require('express-session')
const { fromSession, ScopedTokenStrategy } = require('passport-scoped-token')
const { oidcSignIn } = require('passport-scoped-token/oidc')
const { webSso } = require('passport-scoped-token/websso')
const { createClient } = require('redis')

const { port, redisUrl, trustProxy, strategy, router, projectId } = JSON.parse(process.env.CONSOLE_SETTINGS)

const iam = new ScopedTokenStrategy({ ...strategy, tokenFrom: fromSession() })
const sso = (router.issuer ? oidcSignIn : webSso)(iam, { ...router, strippedPrefix: '/console' })
const client = createClient({ url: redisUrl })

const app = express().set('trust proxy', trustProxy)
app.use(
  session({
    secret: 'for tests only',
    store: new RedisStore({ client }),
    resave: false,
    saveUninitialized: false,
    cookie: { secure: true, sameSite: 'lax' },
  }),
)
app.use(sso.router)
app.get('/', (_req, res) => res.send('<h1>Home</h1>'))
app.get('/who', async (req, res) => res.json(await sso.session(req)))
app.get(['/a', '/b'], iam.requireScope({ project: { id: projectId } }, { failWithError: true }), (req, res) =>
  res.send(`<h1>${req.path} for ${req.user.name}</h1>
    <form method="post" action="/console/auth/logout"><button>Log out</button></form>`),
)
app.post('/api', iam.requireScope({ project: { id: projectId } }), (req, res) => res.json(req.user))
app.use(sso.redirectToSignIn)

client.connect().then(() => app.listen(port, '127.0.0.1'))
