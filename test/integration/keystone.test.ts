import { execFile } from 'node:child_process'
import { generateKeyPairSync } from 'node:crypto'
import { promisify } from 'node:util'
import { SignJWT, UnsecuredJWT } from 'jose'
import { requireRole } from 'passport-scoped-token'
import { optionsFromEnvironment } from 'passport-scoped-token/config'
import { describeContract } from '../support/contract'
import { startExampleApp } from '../support/example-app'
import { scriptedIam } from '../support/fake-iam'
import { onCleanup, outcome, result, route, strategy, times } from '../support/harness'
import { describeKeystoneContract } from '../support/keystone-contract'
import { startKeystone, TOKEN_PROVIDER } from './rig/keystone'
import { keystoneClient } from './rig/keystone-client'

const run = async (command, args, env = {}) =>
  (await promisify(execFile)(command, args, { env: { PATH: process.env.PATH, ...env } })).stdout.trim()

let keystone, client, url, ids, inShop

beforeAll(async () => {
  keystone = await startKeystone()
  client = keystoneClient(keystone.info)
  ;({ url, ids } = keystone.info)
  inShop = { project: { id: ids.projects['acme/shop'] } }
}, 180_000)
afterAll(() => keystone?.stop())

async function issuer() {
  const keys = await scriptedIam(() => ({ status: 200, body: client.jwks }))
  return {
    issuer: keystone.info.issuer,
    audience: 'keystone',
    identityProvider: 'ACME',
    protocol: 'openid',
    jwksUri: keys.url,
  }
}

describeContract(
  'the real Keystone',
  () => ({
    url,
    ids,
    issuer,
    protocol: 'openid',
    federatedToken: client.federatedToken,
    idToken: client.idToken,
    serviceToken: client.serviceToken,
    systemToken: client.systemToken,
    malloryToken: () => client.passwordToken('mallory', 'globex'),
    countCalls: async () => (await client.calls()).length,
  }),
  { keystone: true },
)

describeKeystoneContract(() => ({ url, ids, client, issuer }))

test("invalid ID tokens and the app's own JWTs never reach Keystone", async () => {
  const iam = strategy({ authUrl: url, idTokens: [await issuer()] })
  const claims = {
    iss: keystone.info.issuer,
    aud: 'keystone',
    sub: 'alice',
    exp: Math.floor(Date.now() / 1000) + 600,
  }
  const wrongKey = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey
  const tokens = [
    client.idToken('alice', ['staff'], { exp: claims.exp - 1200 }),
    client.idToken('alice', ['staff'], { aud: 'another-app' }),
    new UnsecuredJWT(claims).encode(),
    await new SignJWT(claims).setProtectedHeader({ alg: 'RS256', kid: client.kid }).sign(wrongKey),
    await new SignJWT({ sub: 'alice' }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.alloc(32)),
  ]
  const before = await client.calls()
  for (const token of tokens) expect(await result(iam.exchange(token, inShop))).toBe('invalid_token')
  expect(await client.calls()).toEqual(before)
})

test('the tokens are in the format that KEYSTONE_TOKENS asks for', async () => {
  expect(await client.serviceToken()).toMatch(TOKEN_PROVIDER === 'jws' ? /^eyJ.+\..+\./ : /^gAAAAA/)
})

describe("a token that is too long for Keystone's web server", () => {
  let unscoped, scoped

  // Keystone puts the ids of a federated user's groups in the token. Apache takes 8,190 characters in a header.
  beforeAll(async () => {
    const names = times(TOKEN_PROVIDER === 'jws' ? 155 : 305, (index) => `g${index}`)
    client.addGroups(names, ids.domains.acme)
    unscoped = await client.federatedToken('joiner', ['staff', ...names])
    scoped = await client.exchange(unscoped, inShop)
    expect(Math.min(unscoped.length, scoped.length)).toBeGreaterThan(8190)
  }, 300_000)

  // Keystone reads each group for every call, which takes seconds on a loaded machine.
  const auth = (options?) =>
    strategy({ authUrl: url, allowedDomains: [ids.domains.acme], timeoutMs: 50_000, ...options })

  test("gets 401 on a 'from-token' route, with advice about its length", async () => {
    const response = await (await route(auth().requireScope('from-token')))(scoped)
    expect(outcome(response)).toBe('401 invalid_token')
    expect(response.body.error.message).toContain(`${scoped.length} characters`)
    expect(response.body.error.message).toMatch(/limit.*groups|groups.*limit/)
  })

  test('can be exchanged, and after a logout the app refuses it but does not report it as revoked', async () => {
    const events = []
    const iam = auth({ onEvent: (event) => events.push(event) })
    expect(await result(iam.exchange(unscoped, inShop))).toBe('ok')
    await result(iam.revoke(unscoped))
    expect(events.filter(({ type }) => type === 'logout')).toMatchObject([{ revokedAtIam: false }])
    expect(await result(iam.exchange(unscoped, inShop))).toBe('invalid_token')
    // Keystone really has not revoked it.
    expect(await result(auth().exchange(unscoped, inShop))).toBe('ok')
  })
})

describe("OpenStack's own clients", () => {
  const robot = () => ({
    OS_AUTH_URL: url,
    OS_USERNAME: 'robot',
    OS_PASSWORD: 'secret',
    OS_USER_DOMAIN_NAME: 'acme',
    OS_PROJECT_NAME: 'shop',
    OS_PROJECT_DOMAIN_NAME: 'acme',
  })
  const openstack = (words, env) => run('/usr/bin/openstack', words.split(' '), env)
  const issueToken = (env) => openstack('token issue -f value -c id', env)
  const guarded = (scope, options?) => {
    const iam = strategy({
      ...optionsFromEnvironment(robot()),
      allowedDomains: [ids.domains.acme],
      allowLocalUsers: true,
    })
    return route(iam.requireScope(scope, options), requireRole('reader'))
  }

  async function credentialToken(words) {
    const { id, secret } = JSON.parse(
      await openstack(`application credential create -f json ${words}`, robot()),
    )
    const env = { OS_APPLICATION_CREDENTIAL_ID: id, OS_APPLICATION_CREDENTIAL_SECRET: secret }
    return issueToken({ OS_AUTH_URL: url, OS_AUTH_TYPE: 'v3applicationcredential', ...env })
  }

  test('a token from `openstack token issue` reaches a guarded route', async () => {
    const token = await issueToken(robot())
    for (const scope of ['from-token', undefined]) {
      expect((await (await guarded(scope))(token)).body).toMatchObject({
        name: 'robot',
        roles: ['member', 'reader'],
        scope: inShop,
      })
    }
  })

  test('an application credential needs allowDelegated, and keeps exactly its own roles', async () => {
    const token = await credentialToken('--role reader monitoring')
    expect((await (await guarded('from-token', { allowDelegated: true }))(token)).body.roles).toEqual([
      'reader',
    ])
    expect(outcome(await (await guarded('from-token'))(token))).toBe('403 delegated_token')
    expect((await (await guarded(inShop))(token)).status).toBe(403)
  })

  test.each([
    ['compute', '/v2.1/servers'],
    ['identity', '/v3/auth/tokens'],
  ])('an application credential with an access rule for %s is refused', async (service, path) => {
    const token = await credentialToken(
      `--access-rules ${JSON.stringify([{ service, method: 'GET', path }])} ${service}`,
    )
    expect(outcome(await (await guarded('from-token', { allowDelegated: true }))(token))).toBe(
      '403 delegated_token',
    )
  })

  test('a system-scoped token is refused without allowSystemScope', async () => {
    const token = await client.passwordToken('admin', 'Default', { system: { all: true } })
    const iam = strategy({ authUrl: url, allowedDomains: 'any', allowLocalUsers: true })
    expect(outcome(await (await route(iam.requireScope('from-token')))(token))).toBe('403 scope_denied')
  })

  test("keystoneauth turns the app's 401 and 403 into its own errors", async () => {
    const get = await guarded({ project: { id: ids.projects['acme/billing'] } })
    const script = `
import os
from keystoneauth1 import exceptions, session, token_endpoint
for token in ['garbage', os.environ['TOKEN']]:
    try:
        session.Session(auth=token_endpoint.Token(os.environ['URL'], token)).get(os.environ['URL'])
    except exceptions.HttpError as error:
        print(type(error).__name__, error.message)`
    const env = { URL: get.origin, TOKEN: await client.federatedToken('alice', ['staff']) }
    expect((await run('/usr/bin/python3', ['-c', script], env)).split('\n')).toEqual([
      expect.stringMatching(/^Unauthorized The token is unknown.*\(HTTP 401\)/),
      expect.stringMatching(/^Forbidden You have no access.*\(HTTP 403\)/),
    ])
  })
})

test.each(['the demo', 'this Keystone'])(
  "the example app's curl lines work as pasted, on %s",
  async (cloud) => {
    const settings = { OS_AUTH_URL: url, OS_PROJECT_ID: inShop.project.id, OS_DOMAIN_ID: ids.domains.acme }
    const app = await startExampleApp(cloud === 'the demo' ? {} : settings)
    onCleanup(app.stop)
    const env = { OS_TOKEN: await client.federatedToken('alice', ['staff']) }
    const [user, ...refusals] = await Promise.all(
      app.curlLines.map(async (line) => JSON.parse(await run('sh', ['-c', line], env))),
    )
    expect(user).toMatchObject({ roles: ['member', 'reader'], scope: { project: { name: 'shop' } } })
    expect(refusals.map(({ error }) => error.code)).toEqual([403, 401])
  },
)
