// An OpenID Connect provider that rotates refresh tokens, and ends a grant when one is used twice.

const crypto = require('node:crypto')

const ISSUER = 'http://127.0.0.1/provider'
const RETRY_AFTER_SECONDS = 8
const keys = crypto.generateKeyPairSync('rsa', { modulusLength: 2048 })
const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url')

function sign(claims) {
  const signed = `${encode({ alg: 'RS256' })}.${encode({ iss: ISSUER, aud: 'app', ...claims })}`
  return `${signed}.${crypto.sign('sha256', Buffer.from(signed), keys.privateKey).toString('base64url')}`
}

const DOCUMENTS = {
  '/provider/jwks': { keys: [keys.publicKey.export({ format: 'jwk' })] },
  '/provider/.well-known/openid-configuration': {
    issuer: ISSUER,
    jwks_uri: `${ISSUER}/jwks`,
    authorization_endpoint: `${ISSUER}/authorize`,
    token_endpoint: `${ISSUER}/token`,
    revocation_endpoint: `${ISSUER}/revoke`,
  },
}

function createProvider(world) {
  const { faults, setup } = world
  const byRefreshToken = new Map()
  const seconds = () => Math.floor(Date.now() / 1000)

  function issue(signIn, claims) {
    const [iat, jti] = [seconds(), world.newId('id')]
    const exp = iat + setup.idTokenSeconds
    const sid = setup.hasSid ? signIn.name : undefined
    const idToken = sign({ sub: signIn.user, sid, iat, exp, jti, ...claims })
    const refreshToken = world.newId('refresh')
    byRefreshToken.set(refreshToken, signIn)
    world.idTokens.set(idToken, signIn)
    Object.assign(signIn, { refreshToken, unusedIdTokenUntil: exp * 1000 })
    return {
      status: 200,
      json: { token_type: 'Bearer', access_token: 'x', id_token: idToken, refresh_token: refreshToken },
    }
  }

  function refresh(token, instance) {
    const signIn = byRefreshToken.get(token)
    world.log(`${instance.name}: the provider gets ${token} of ${signIn.name}`)
    if (signIn.refreshToken !== token) {
      if (!signIn.hasLostToken) world.violate(1, 'a refresh token was used twice')
      signIn.isRefused = true
    }
    if (signIn.isRefused || signIn.isGrantRevoked) return { status: 400, json: { error: 'invalid_grant' } }
    if (Date.now() < signIn.unusedIdTokenUntil - 1000 && !setup.isMixed && !signIn.hasSeenCrash)
      world.violate(5, 'one renewal spent a second refresh token')
    world.count('refreshes')
    return issue(signIn)
  }

  function respond(path, form, instance) {
    if (path === '/provider/revoke') {
      byRefreshToken.get(form.get('token')).isGrantRevoked = true
      return { status: 200, json: {} }
    }
    if (form.has('refresh_token')) return refresh(form.get('refresh_token'), instance)
    const signIn = world.signIns.find(({ name }) => name === form.get('code'))
    signIn.issuedAt = seconds()
    return issue(signIn, { nonce: signIn.nonce })
  }

  /** Resolves to the response, or to undefined if the connection breaks. */
  async function handle(instance, { url, socket }, body) {
    if (DOCUMENTS[url]) return { status: 200, json: DOCUMENTS[url] }
    const form = new URLSearchParams(body)
    const signIn = byRefreshToken.get(form.get('refresh_token'))
    if (!instance.isOld) {
      // A call that was already on its way to the provider has a moment to arrive.
      const pausedMs = Date.now() - instance.throttledAt
      if (signIn && pausedMs > 1000 && pausedMs < RETRY_AFTER_SECONDS * 1000 && !faults.lastFault.store)
        world.violate(5, 'an instance ignored Retry-After')
      for (const other of instance.providerCalls) if (other.destroyed) instance.providerCalls.delete(other)
      if (instance.providerCalls.size >= setup.maxConcurrentCalls)
        world.violate(5, 'too many calls to the provider were open')
    }
    instance.providerCalls.add(socket)
    if (signIn) instance.refreshed.set(signIn, Date.now())
    const { fault, result } = await faults.run('provider', instance, url, () => respond(url, form, instance))
    instance.providerCalls.delete(socket)
    // A release that gives up on a slow response loses the token by its own fault.
    const isLost = fault === 'lose' || (socket.destroyed && instance.isOld)
    if (signIn && isLost) signIn.hasLostToken = true
    if (fault === 'fail') return { status: 503, json: {} }
    if (fault !== 'throttle') return result
    if (signIn) instance.throttledAt = Date.now()
    world.pausedUntil = Date.now() + RETRY_AFTER_SECONDS * 1000
    return { status: 429, json: {}, headers: { 'Retry-After': RETRY_AFTER_SECONDS } }
  }

  const events = { 'http://schemas.openid.net/event/backchannel-logout': {} }
  const logoutToken = (claims) =>
    sign({ ...claims, events, iat: seconds(), exp: seconds() + 86_400, jti: world.newId('logout') })
  return { handle, logoutToken }
}

module.exports = { createProvider, ISSUER }
