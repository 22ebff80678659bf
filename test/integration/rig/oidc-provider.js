// A real OpenID Connect provider whose ID tokens the rig's Keystone accepts.
const crypto = require('node:crypto')
const { keystoneClient } = require('./keystone-client')
const { freePort, startChild, stopChild, waitForPort } = require('./processes')

// The client id becomes the audience, which thus matches that of the rig's own ID tokens.
const CLIENT_ID = 'keystone'

async function trustIssuer(keystone, issuer) {
  const { admin } = keystoneClient(keystone)
  const route = '/OS-FEDERATION/identity_providers/ACME'
  const known = (await admin('GET', route)).identity_provider.remote_ids
  await admin('PATCH', route, { identity_provider: { remote_ids: [...new Set([...known, issuer])] } })
}

/** `keystone` is the `info` of a running Keystone. */
async function startOidcProvider({ keystone, redirectUri, afterLogoutUri }) {
  const port = await freePort()
  const issuer = `http://127.0.0.1:${port}`
  const client = { clientId: CLIENT_ID, clientSecret: crypto.randomBytes(32).toString('hex') }
  await trustIssuer(keystone, issuer)

  // A process of its own, because oidc-provider does not load inside Jest.
  const settings = {
    issuer,
    ...client,
    redirectUri,
    afterLogoutUri,
    kid: keystone.kid,
    privateKeyPem: keystone.privateKeyPem,
  }
  const child = startChild(process.execPath, [require.resolve('./oidc-server')], {
    env: { ...process.env, OIDC_SETTINGS: JSON.stringify(settings) },
  })
  await waitForPort(child, port)
  return { issuer, ...client, stop: () => stopChild(child) }
}

module.exports = { startOidcProvider }
