// SAML for Keystone's WebSSO: SimpleSAMLphp is the identity provider, mod_auth_mellon the service provider.
const { X509Certificate } = require('node:crypto')
const { keystoneClient } = require('./keystone-client')
const { addIdentityProvider } = require('./keystone-seed')
const { freePort } = require('./processes')

const PROVIDER_ID = 'ACME-SAML'
const ENTITY_ID = 'https://saml.idp.example'
const TEMPLATES = [
  'mellon.conf',
  'idp-metadata.xml',
  'config.php',
  'authsources.php',
  'saml20-idp-hosted.php',
  'saml20-sp-remote.php',
]

async function createCertificate(workspace, name) {
  const request = `req -x509 -newkey rsa:2048 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt`
  await workspace.run('openssl', request.split(' '))
  return new X509Certificate(workspace.read(`${name}.crt`)).raw.toString('base64')
}

/** Starts the identity provider and writes mellon's settings, which Apache reads as it starts. */
async function startSamlProvider(workspace, keystoneOrigin) {
  const idpCertificate = await createCertificate(workspace, 'saml-idp')
  const spCertificate = await createCertificate(workspace, 'saml-sp')
  const port = await freePort()
  workspace.render(
    TEMPLATES.map((name) => `saml/${name}`),
    {
      entityId: ENTITY_ID,
      idpOrigin: `http://127.0.0.1:${port}`,
      keystoneOrigin,
      idpCertificate,
      spCertificate,
    },
  )
  await workspace.serve(port, 'php', ['-S', `127.0.0.1:${port}`, '-t', '/usr/share/simplesamlphp/www'], {
    SIMPLESAMLPHP_CONFIG_DIR: `${workspace.dir}/saml`,
  })
}

/** Makes a seeded Keystone trust the identity provider, and resolves to its id there. */
async function registerSamlProvider(info) {
  await addIdentityProvider(keystoneClient(info).admin, {
    id: PROVIDER_ID,
    protocol: 'saml',
    remoteId: ENTITY_ID,
    domainId: info.ids.domains.acme,
    attributes: { issuer: 'MELLON_IDP', name: 'MELLON_uid', groups: 'MELLON_groups' },
    // Keystone derives a user's id from this one and the domain; it must not clash with OpenID's alice.
    user: { id: 'saml-{0}', name: '{0}' },
  })
  return PROVIDER_ID
}

module.exports = { startSamlProvider, registerSamlProvider }
