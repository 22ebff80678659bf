// One server of the benchmark: the same route behind the middleware that the parent process names.
const { createPublicKey } = require('node:crypto')
const express = require('express')
const passport = require('passport')
const { requireRole, ScopedTokenStrategy } = require('passport-scoped-token')

const strategy = ({ authUrl, cache, idTokens }) =>
  new ScopedTokenStrategy({ authUrl, idTokens, allowedDomains: 'any', cache: { ttlSeconds: 3600, ...cache } })
const guarded = (settings, scope = settings.scope) => [
  strategy(settings).requireScope(scope),
  requireRole('member'),
]
const through = (it, options) =>
  passport.use('bench', it).authenticate('bench', { session: false, ...options })

const MIDDLEWARE = {
  none: () => [],
  requireScope: guarded,
  fromUrl: (settings) => guarded(settings, (req) => ({ project: { id: req.params.id } })),
  idToken: (settings) => guarded({ ...settings, idTokens: [settings.issuer] }),
  async redis(settings) {
    const client = await require('redis').createClient({ url: settings.redisUrl }).connect()
    const store = require('passport-scoped-token/redis').redisStore({ client, secret: 'x'.repeat(32) })
    return guarded({ ...settings, cache: { store } })
  },
  passport: (settings) => through(strategy(settings), { tokenScope: settings.scope }),
  emptyStrategy: () =>
    through({
      authenticate() {
        this.success({ id: 'nobody' })
      },
    }),
  passportJwt({ jwk }) {
    const { ExtractJwt, Strategy } = require('passport-jwt')
    // A parsed key is its fastest set-up. Given a PEM, it parses that on every request.
    const secretOrKey = createPublicKey({ key: jwk, format: 'jwk' })
    const options = {
      jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(),
      secretOrKey,
      algorithms: ['RS256'],
    }
    return through(new Strategy(options, (claims, done) => done(null, claims)))
  },
  jwtBearer: ({ issuer: { issuer, audience } }) =>
    require('express-oauth2-jwt-bearer').auth({
      issuer,
      audience,
      jwksUri: `${issuer}/jwks`,
      tokenSigningAlg: 'RS256',
    }),
}

process.once('message', async (settings) => {
  const middleware = await MIDDLEWARE[settings.kind](settings)
  const app = express().get('/projects/:id', middleware, (_req, res) => res.json({ servers: [] }))
  const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port))
  server.keepAliveTimeout = 0
})
process.on('disconnect', () => process.exit())
