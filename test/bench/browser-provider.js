// An OpenID Connect provider for the benchmark. Every login is a new user's. It rotates refresh tokens, and ends
// a grant when one is used twice.
const { randomUUID } = require('node:crypto')
const { once } = require('node:events')
const express = require('express')

/** `admit()` runs before each refresh. It may delay the refresh, or resolve to false, which sends 429. */
async function startProvider({ iam, newUser }, admit = () => true) {
  const app = express().use(express.urlencoded({ extended: false }))
  const server = app.listen({ port: 0, host: '127.0.0.1', backlog: 2048 })
  server.keepAliveTimeout = 0
  await once(server, 'listening')
  const issuer = `http://127.0.0.1:${server.address().port}`
  const [nonces, grants] = [new Map(), new Map()]
  const counts = { refreshes: 0, endedGrants: 0, throttled: 0, open: 0, mostOpen: 0 }

  function issue(grant, nonce) {
    grants.set((grant.refreshToken = randomUUID()), grant)
    return {
      token_type: 'Bearer',
      access_token: randomUUID(),
      expires_in: 3600,
      id_token: iam.mintIdToken(grant.user, { iss: issuer, sid: grant.sid, nonce }),
      refresh_token: grant.refreshToken,
    }
  }

  // Like a real server, this also finishes a refresh whose client has stopped waiting.
  async function refresh(refreshToken, res) {
    counts.mostOpen = Math.max(counts.mostOpen, ++counts.open)
    const isAdmitted = await admit()
    counts.open--
    if (!isAdmitted) {
      counts.throttled++
      return res.sendStatus(429)
    }
    counts.refreshes++
    const grant = grants.get(refreshToken)
    if (grant.refreshToken === refreshToken) return res.json(issue(grant))
    if (grant.refreshToken) counts.endedGrants++
    grant.refreshToken = undefined
    res.status(400).json({ error: 'invalid_grant' })
  }

  app.get('/.well-known/openid-configuration', (_req, res) =>
    res.json({
      issuer,
      jwks_uri: `${iam.issuer.issuer}/jwks`,
      authorization_endpoint: `${issuer}/authorize`,
      token_endpoint: `${issuer}/token`,
      response_types_supported: ['code'],
      id_token_signing_alg_values_supported: ['RS256'],
    }),
  )
  app.get('/authorize', ({ query }, res) => {
    const code = randomUUID()
    nonces.set(code, query.nonce)
    res.redirect(`${query.redirect_uri}?${new URLSearchParams({ code, state: query.state })}`)
  })
  app.post('/token', ({ body }, res) =>
    body.grant_type === 'refresh_token'
      ? refresh(body.refresh_token, res)
      : res.json(issue({ user: newUser(), sid: randomUUID() }, nonces.get(body.code))),
  )

  return {
    /** The entry for the strategy's `idTokens`. */
    entry: { ...iam.issuer, issuer },
    counts,
    stop: () => server.close().closeAllConnections(),
  }
}

module.exports = { startProvider }
