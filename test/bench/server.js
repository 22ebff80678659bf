// One server of the benchmark: the same route behind the middleware that the parent process names.
const { createPublicKey } = require('node:crypto')
const express = require('express')
const passport = require('passport')
const { requireRole, ScopedTokenStrategy } = require('passport-scoped-token')

const strategy = ({ authUrl }) => new ScopedTokenStrategy({ authUrl, cache: { ttlSeconds: 3600 } })
const requireMember = (req, res, next) => (req.user.roles.includes('member') ? next() : res.sendStatus(403))

const MIDDLEWARE = {
  none: () => [],
  limit() {
    const user = { roles: ['member'] }
    const signIn = (req, res, next) => {
      if (!req.headers['x-auth-token']) return res.sendStatus(401)
      req.user = user
      next()
    }
    return [signIn, requireMember]
  },
  requireScope: (settings) => [strategy(settings).requireScope(settings.scope), requireRole('member')],
  passport: (settings) => [
    passport.authenticate(strategy(settings), { tokenScope: settings.scope }),
    requireRole('member'),
  ],
  fastJwt({ jwk }) {
    const key = createPublicKey({ key: jwk, format: 'jwk' }).export({ type: 'spki', format: 'pem' })
    const verify = require('fast-jwt').createVerifier({ key, algorithms: ['RS256'], cache: true })
    const signIn = (req, _res, next) => {
      req.user = verify(req.headers['x-auth-token'])
      next()
    }
    return [signIn, requireMember]
  },
}

process.once('message', (settings) => {
  const middleware = MIDDLEWARE[settings.kind](settings)
  const app = express().get('/projects/:id', middleware, (_req, res) => res.json({ servers: [] }))
  const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port))
  server.keepAliveTimeout = 0
})
process.on('disconnect', () => process.exit())
