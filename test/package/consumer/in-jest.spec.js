/* global expect, test */
const exchange = require('./exchange.cjs')

test('an exchange', async () => {
  const parts = [require('passport-scoped-token'), require('passport-scoped-token/testing')]
  expect(await exchange(...parts, process.env.WITH_ID_TOKEN)).toBe('alice')
})

const testWithIdToken = process.env.WITH_ID_TOKEN ? test : test.skip

testWithIdToken('a login by OpenID Connect', async () => {
  const { fromSession, ScopedTokenStrategy } = require('passport-scoped-token')
  const { oidcSignIn } = require('passport-scoped-token/oidc')
  const cloud = await require('passport-scoped-token/testing').startTestIam()
  const app = require('express')()
  const server = app.listen(0, '127.0.0.1')
  await require('node:events').once(server, 'listening')
  try {
    const origin = `http://127.0.0.1:${server.address().port}`
    const { issuer, audience: clientId } = cloud.issuer
    const iam = new ScopedTokenStrategy({
      authUrl: cloud.url,
      idTokens: [cloud.issuer],
      tokenFrom: fromSession(),
    })
    app.use(require('express-session')({ secret: 'test', resave: false, saveUninitialized: false }))
    app.use(oidcSignIn(iam, { issuer, clientId, callbackUrl: `${origin}/auth/callback` }).router)
    const { headers } = await fetch(`${origin}/auth/login`, { redirect: 'manual' })
    expect(headers.get('location')).toContain(`${issuer}/authorize`)
  } finally {
    server.close()
    await cloud.close()
  }
})
