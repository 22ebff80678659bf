// Starts a new, seeded Keystone under Apache, from the Debian packages that install.sh installs.
//   KEYSTONE_RELEASE  22 (default) is Debian 12's. 27 is Debian 13's, in a chroot, which needs root.
//   KEYSTONE_TOKENS   Keystone's token provider: fernet (default) or jws.
const crypto = require('node:crypto')
const fs = require('node:fs')
const path = require('node:path')
const { seedKeystone } = require('./keystone-seed')
const { freePort } = require('./processes')
const { registerSamlProvider, startSamlProvider } = require('./saml')
const { createWorkspace } = require('./workspace')

function choice(variable, allowed) {
  const value = process.env[variable] || allowed[0]
  if (!allowed.includes(value)) throw new Error(`${variable} must be ${allowed.join(' or ')}, not ${value}`)
  return value
}

const RELEASE = Number(choice('KEYSTONE_RELEASE', ['22', '27']))
const TOKEN_PROVIDER = choice('KEYSTONE_TOKENS', ['fernet', 'jws'])
// install.sh names the same folder.
const CHROOT = RELEASE === 27 ? '/var/cache/passport-scoped-token/keystone-27' : undefined
const ISSUER = 'https://idp.example'
const KEY_ID = 'rig'
const TEMPLATES = [
  'application.py',
  'httpd.conf',
  'keystone.conf',
  'prepare.py',
  'sso-callback.html',
  'saml.egg-info/entry_points.txt',
]

/** Writes Keystone's own keys and the public key for ID tokens. Returns the private key for ID tokens. */
function writeKeys(workspace) {
  for (const repository of ['token-keys', 'receipt-keys', 'credential-keys']) {
    workspace.write(`${repository}/0`, `${crypto.randomBytes(32).toString('base64url')}=`)
  }
  const jws = crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' })
  workspace.write('jws-private/private.pem', jws.privateKey.export({ type: 'pkcs8', format: 'pem' }))
  workspace.write('jws-public/public.pem', jws.publicKey.export({ type: 'spki', format: 'pem' }))

  const { publicKey, privateKey } = crypto.generateKeyPairSync('rsa', { modulusLength: 2048 })
  workspace.write('id-token.pub', publicKey.export({ type: 'spki', format: 'pem' }))
  return privateKey.export({ type: 'pkcs8', format: 'pem' })
}

/** Like `Promise.all`, but rejects only once all have settled, so that the clean-up misses no process. */
async function finishAll(promises) {
  await Promise.allSettled(promises)
  return Promise.all(promises)
}

async function launch(
  workspace,
  { trustedDashboards = [], saml = false, tokenSeconds = 3600, allowRescope = true },
) {
  const { dir } = workspace
  const port = await freePort()
  const origin = `http://127.0.0.1:${port}`
  const url = `${origin}/v3`
  const info = { url, issuer: ISSUER, kid: KEY_ID, privateKeyPem: writeKeys(workspace), dir }

  const dashboards = trustedDashboards.map((dashboard) => `trusted_dashboard = ${dashboard}`).join('\n')
  workspace.render(TEMPLATES, {
    port,
    kid: KEY_ID,
    dashboards,
    tokenSeconds,
    allowRescope,
    tokenProvider: TOKEN_PROVIDER,
  })
  if (saml) await startSamlProvider(workspace, origin)

  // These run in parallel, because each spends seconds on imports and Keystone opens its database lazily.
  await finishAll([
    workspace.run(...workspace.inChroot('python3', ['prepare.py', url])),
    workspace.serve(port, ...workspace.inChroot('apache2', ['-f', `${dir}/httpd.conf`, '-DFOREGROUND']), {
      OS_KEYSTONE_CONFIG_DIR: dir,
    }),
  ])
  info.ids = await seedKeystone(info)
  if (saml) info.samlIdentityProvider = await registerSamlProvider(info)
  return info
}

function logTails(dir) {
  return ['error.log', 'keystone.log']
    .filter((name) => fs.existsSync(path.join(dir, name)))
    .map((name) => `--- ${name}\n${fs.readFileSync(path.join(dir, name), 'utf8').slice(-3000)}`)
}

/**
 * Resolves to `{ info, stop }`. `info` is plain JSON, so it can be handed to other processes.
 *
 * @param {object} [options]
 * @param {string[]} [options.trustedDashboards] The URLs to which WebSSO may post a token.
 * @param {boolean} [options.saml] Adds a SAML identity provider for WebSSO, with the user alice.
 * @param {number} [options.tokenSeconds] How long tokens last; 3,600 by default. `admin()` is not affected.
 * @param {boolean} [options.allowRescope] Keystone's `allow_rescope_scoped_token`; true by default.
 */
async function startKeystone(options = {}) {
  if (CHROOT && (process.getuid() !== 0 || !fs.existsSync(`${CHROOT}/.complete`)))
    throw new Error('Keystone 27 runs in a chroot. As root, run: KEYSTONE_RELEASE=27 npm run test:keystone')
  const workspace = createWorkspace({ chroot: CHROOT })
  try {
    return { info: await launch(workspace, options), stop: workspace.remove }
  } catch (error) {
    const message = [`Keystone did not start: ${error.message}`, ...logTails(workspace.dir)].join('\n')
    await workspace.remove()
    throw new Error(message, { cause: error })
  }
}

module.exports = { startKeystone, CHROOT, TOKEN_PROVIDER }
