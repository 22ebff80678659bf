import https, { Agent } from 'node:https'
import { createSecureContext } from 'node:tls'
import { optionsFromEnvironment } from 'passport-scoped-token/config'
import { scratchFolder } from '../config/files'
import { behindTls, certificate, revocationList } from '../support/certificate'
import { command } from '../support/command'
import { listen, onCleanup, result, startWorld } from '../support/harness'

const folder = scratchFolder()
const root = certificate({ isCa: true })
const issuing = certificate({ isCa: true, issuer: root })
const sibling = certificate({ isCa: true, issuer: root })

let world
beforeEach(async () => (world = await startWorld()))

const serve = async (options?) =>
  (await behindTls(world.iam.url, { issuer: issuing, chain: [issuing], ...options })).url

/** Returns `ok`, or the status and the message of the error. */
const exchange = (options) =>
  world
    .auth(options)
    .exchange(world.token(), world.inShop)
    .then(
      () => 'ok',
      ({ status, message }) => `${status} ${message}`,
    )

const SETTINGS = {
  "the app's agent": (authUrl, ca) => ({ authUrl, agent: new Agent({ ca }) }),
  OS_CACERT: (OS_AUTH_URL, ca) =>
    optionsFromEnvironment({ OS_AUTH_URL, OS_CACERT: folder.write('ca.pem', ca) }),
  'clouds.yaml': (auth_url, ca) => {
    const clouds = { lab: { auth: { auth_url }, cacert: folder.write('ca.pem', ca) } }
    const OS_CLIENT_CONFIG_FILE = folder.write('clouds.yaml', JSON.stringify({ clouds }))
    return optionsFromEnvironment({ OS_CLOUD: 'lab', OS_CLIENT_CONFIG_FILE, HOME: folder.path('home') })
  },
}

describe.each(Object.entries(SETTINGS))('an issuing CA without its root, in %s,', (_where, optionsFor) => {
  test.each([
    ['only its certificate', []],
    ['that CA too', [issuing]],
    ['the whole chain', [issuing, root]],
  ])('is enough for a server that sends %s', async (_what, chain) => {
    expect(await exchange(optionsFor(await serve({ chain }), issuing.cert))).toBe('ok')
  })

  test.each([
    ['from another CA under that root', { issuer: sibling, chain: [sibling, root] }, 'not trusted'],
    ['from the root itself', { issuer: root, chain: [root] }, 'not trusted'],
    ['of another host', { address: [127, 0, 0, 2] }, 'another host name'],
    ['that has expired', { notAfter: '010101000000Z' }, 'out of date'],
  ])('does not admit a certificate %s', async (_what, fields, cause) => {
    expect(await exchange(optionsFor(await serve(fields), issuing.cert))).toMatch(
      new RegExp(`^502 .*${cause}`),
    )
    expect(world.iam.calls).toEqual([])
  })
})

describe('an issuing CA without its root', () => {
  test("is enough for an issuer's keys", async () => {
    const jwksUri = new URL('/idp/jwks', await serve()).href
    const auth = world.auth({
      idTokens: [{ ...world.iam.issuer, jwksUri, agent: new Agent({ ca: issuing.cert }) }],
    })
    expect(await result(auth.exchange(world.iam.mintIdToken(world.user()), world.inShop))).toBe('ok')
  })

  test('is enough for the check command', async () => {
    const OS_CACERT = folder.write('ca.pem', issuing.cert)
    const { status } = await command(['check'], {
      OS_AUTH_URL: await serve(),
      OS_CACERT,
      OS_TOKEN: world.token(),
    })
    expect(status).toBe(0)
  })

  test("is enough for the app's own calls through the agent from OS_CACERT", async () => {
    const { authUrl, agent } = SETTINGS.OS_CACERT(await serve(), issuing.cert)
    const call = new Promise((resolve, reject) =>
      https.get(authUrl, { agent }, (it) => resolve(it.resume())).on('error', reject),
    )
    expect(await result(call)).toBe('ok')
  })

  test('is not enough once it has expired', async () => {
    const expired = certificate({ isCa: true, issuer: root, notAfter: '010101000000Z' })
    const authUrl = await serve({ issuer: expired, chain: [] })
    expect(await exchange({ authUrl, agent: new Agent({ ca: expired.cert }) })).toMatch(/^502 .*out of date/)
  })

  test.each([
    ['forbids partial chains', { ca: issuing.cert, allowPartialTrustChain: false }],
    ['has it in a secureContext', { secureContext: createSecureContext({ ca: issuing.cert }) }],
  ])('gets an error that names the missing root if the agent %s', async (_what, options) => {
    expect(await exchange({ authUrl: await serve(), agent: new Agent(options) })).toMatch(
      /^502 .*has its issuing CA but not that CA's root/,
    )
  })
})

test("the server's own certificate is enough as the CA, and admits no other", async () => {
  const { url, ca } = await behindTls(world.iam.url, { issuer: issuing })
  expect(await exchange({ authUrl: url, agent: new Agent({ ca }) })).toBe('ok')
  expect(await exchange({ authUrl: await serve(), agent: new Agent({ ca }) })).toMatch(/^502 .*not trusted/)
})

test.each([
  [false, /^ok$/],
  [true, /^502 .*CERT_REVOKED/],
])(
  "an agent's revocation lists still decide (the root has revoked the issuing CA: %s)",
  async (isRevoked, expected) => {
    const crl = [revocationList(root, isRevoked), revocationList(issuing)]
    const agent = new Agent({ ca: [issuing.cert, root.cert], crl })
    expect(await exchange({ authUrl: await serve(), agent })).toMatch(expected)
  },
)

test('with only the root, the error names the issuing CA that the server leaves out', async () => {
  const withRoot = (authUrl) => exchange({ authUrl, agent: new Agent({ ca: root.cert }) })
  expect(await withRoot(await serve())).toBe('ok')
  expect(await withRoot(await serve({ chain: [] }))).toMatch(
    /^502 .*an issuing CA that the server leaves out/,
  )
})

test('a client certificate that the server does not trust is not reported as missing', async () => {
  // Node's own server closes the socket without an alert, so the agent reports the alert that nginx or Apache sends.
  const agent = new Agent()
  const alert = Object.assign(new Error(), { code: 'ERR_SSL_TLSV1_ALERT_UNKNOWN_CA' })
  agent.createConnection = (_options, done) => void done(alert)
  expect(await exchange({ authUrl: await serve(), agent })).toMatch(
    /^502 .*does not trust the TLS client certificate/,
  )
})

test("the agent from OS_CACERT takes Node's proxy settings from the global agent, and nothing else", async () => {
  const proxyEnv = { HTTPS_PROXY: await listen((_req, res) => res.end()) }
  const before = https.globalAgent
  onCleanup(() => (https.globalAgent = before))
  // What NODE_USE_ENV_PROXY=1 does at start-up.
  https.globalAgent = new Agent({ proxyEnv, rejectUnauthorized: false })
  const { options } = SETTINGS.OS_CACERT(await serve(), issuing.cert).agent
  expect([options.proxyEnv, options.rejectUnauthorized]).toEqual([proxyEnv, undefined])
})
