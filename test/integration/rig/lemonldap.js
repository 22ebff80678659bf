// LemonLDAP::NG, a second real OpenID Connect provider. It runs in Keystone 27's chroot.
// Its built-in accounts dwho and rtyler have their names as passwords, and are in the group `users`.
const crypto = require('node:crypto')
const { CHROOT } = require('./keystone')
const { keystoneClient } = require('./keystone-client')
const { CLIENT_ID, trustIssuer } = require('./oidc-provider')
const { freePort } = require('./processes')
const { createWorkspace } = require('./workspace')

const PORTAL = '/usr/share/lemonldap-ng/portal/htdocs/index.psgi'

const randomSecret = () => crypto.randomBytes(32).toString('hex')
const withPrefix = (prefix, fields) =>
  Object.fromEntries(Object.entries(fields).map(([name, value]) => [prefix + name, value]))

function portalSettings(issuer, dir) {
  const storage = {
    Directory: `${dir}/sessions`,
    LockDirectory: `${dir}/locks`,
    generateModule: 'Lemonldap::NG::Common::Apache::Session::Generate::SHA256',
  }
  return {
    cfgNum: 1,
    cfgDate: 1,
    portal: `${issuer}/`,
    domain: '127.0.0.1',
    key: randomSecret(),
    authentication: 'Demo',
    userDB: 'Same',
    passwordDB: 'Null',
    registerDB: 'Null',
    whatToTrace: 'uid',
    locationRules: { '127.0.0.1': { default: 'accept' } },
    // These three features need Perl modules that are not installed.
    portalDisplayRegister: 0,
    captcha_mail_enabled: 0,
    captcha_register_enabled: 0,
    localSessionStorage: '',
    ...withPrefix('global', { Storage: 'Apache::Session::File', StorageOptions: storage }),
    ...withPrefix('persistent', { Storage: 'Apache::Session::File', StorageOptions: storage }),
  }
}

/** The provider signs with the key that the rig's Keystone trusts. */
function providerSettings(issuer, { kid, privateKeyPem }) {
  return {
    issuerDBOpenIDConnectActivation: 1,
    ...withPrefix('oidcService', {
      MetaDataIssuer: issuer,
      KeyIdSig: kid,
      PrivateKeySig: crypto.createPrivateKey(privateKeyPem).export({ type: 'pkcs1', format: 'pem' }),
      PublicKeySig: crypto.createPublicKey(privateKeyPem).export({ type: 'spki', format: 'pem' }),
    }),
  }
}

function clientSettings({ clientSecret, redirectUri, afterLogoutUri, backchannelUri }) {
  const options = withPrefix('oidcRPMetaDataOptions', {
    ClientID: CLIENT_ID,
    ClientSecret: clientSecret,
    RedirectUris: redirectUri,
    BypassConsent: 1,
    IDTokenSignAlg: 'RS256',
    // Keystone sees only the ID token, so the claims must not be left to the userinfo endpoint.
    IDTokenForceClaims: 1,
    RefreshToken: 1,
    RefreshTokenRotation: 1,
    PostLogoutRedirectUris: afterLogoutUri,
    LogoutType: 'back',
    LogoutUrl: backchannelUri,
    LogoutSessionRequired: 1,
    // This algorithm also signs logout tokens.
    AccessTokenSignAlg: 'RS256',
  })
  return withPrefix('oidcRPMetaData', {
    Options: { app: options },
    ExportedVars: { app: { preferred_username: 'uid', groups: 'groups;array;always' } },
    OptionsExtraClaims: { app: { profile: 'preferred_username groups' } },
  })
}

/** Makes the provider's accounts members of the project acme/shop. */
async function admitUsers(keystone) {
  const { admin } = keystoneClient(keystone)
  const { domains, projects, roles } = keystone.ids
  const { group } = await admin('POST', '/groups', { group: { name: 'users', domain_id: domains.acme } })
  await admin('PUT', `/projects/${projects['acme/shop']}/groups/${group.id}/roles/${roles.member}`)
}

/** `keystone` is the `info` of a running Keystone 27. Call this only once for each Keystone. */
async function startLemonLdap({ keystone, ...uris }) {
  const port = await freePort()
  const issuer = `http://127.0.0.1:${port}`
  const clientSecret = randomSecret()
  await trustIssuer(keystone, issuer)
  await admitUsers(keystone)

  const workspace = createWorkspace({ chroot: CHROOT })
  const { dir } = workspace
  try {
    const settings = {
      ...portalSettings(issuer, dir),
      ...providerSettings(issuer, keystone),
      ...clientSettings({ clientSecret, ...uris }),
    }
    workspace.render(['lemonldap.ini'])
    workspace.write('configuration/lmConf-1.json', JSON.stringify(settings))
    await workspace.run('mkdir', ['sessions', 'locks'])
    const flags = [`--listen=127.0.0.1:${port}`, '--workers=2', '--preload-app', '--disable-keepalive']
    await workspace.serve(port, ...workspace.inChroot('starman', [...flags, PORTAL]), {
      LLNG_DEFAULTCONFFILE: `${dir}/lemonldap.ini`,
    })
    const discovery = await fetch(`${issuer}/.well-known/openid-configuration`)
    if (!discovery.ok) throw new Error(`LemonLDAP::NG did not start: ${await discovery.text()}`)
    return { issuer, clientId: CLIENT_ID, clientSecret, stop: workspace.remove }
  } catch (error) {
    await workspace.remove()
    throw error
  }
}

module.exports = { startLemonLdap }
