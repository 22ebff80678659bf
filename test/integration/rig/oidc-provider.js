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

/** `keystone` is the `info` of a running Keystone. `refreshes()` counts the refresh tokens that were used. */
async function startOidcProvider({ keystone, redirectUri, afterLogoutUri, backchannelUri }) {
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
    backchannelUri,
    kid: keystone.kid,
    privateKeyPem: keystone.privateKeyPem,
  }
  const child = startChild(process.execPath, [require.resolve('./oidc-server')], {
    // The app's nginx has a self-signed certificate.
    env: { ...process.env, NODE_TLS_REJECT_UNAUTHORIZED: '0', OIDC_SETTINGS: JSON.stringify(settings) },
  })
  await waitForPort(child, port)
  const refreshes = async () => (await fetch(`${issuer}/refreshes`)).json()
  return { issuer, ...client, refreshes, stop: () => stopChild(child) }
}

module.exports = { startOidcProvider, trustIssuer, CLIENT_ID }
