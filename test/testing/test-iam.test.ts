import { startTestIam } from 'passport-scoped-token/testing'
import { onCleanup, result, route, seedWorld, startWorld, strategy, times } from '../support/harness'

test('the OTC flavour has long tokens, role id "0" and roles that grant nothing', async () => {
  const { iam, auth, token, inShop } = await startWorld('otc')
  const scoped = (await auth().exchange(token(), inShop)).authInfo.token
  expect(scoped).toMatch(/^[A-Za-z0-9+=-]{9120}$/)
  const { roles } = (
    await (
      await fetch(`${iam.url}/auth/tokens`, {
        headers: { 'X-Auth-Token': scoped, 'X-Subject-Token': scoped },
      })
    ).json()
  ).token
  expect(new Set(roles.map(({ id }) => id))).toEqual(new Set(['0']))
  expect(roles.filter(({ name }) => name.startsWith('op_gated_')).length).toBeGreaterThan(20)
})

test("the Keystone flavour's tokens are canonical base64url, as real ones are", async () => {
  const { token } = await startWorld('keystone')
  const tokens = times(50, () => token())
  expect(tokens.map((it) => Buffer.from(it, 'base64url').toString('base64url'))).toEqual(tokens)
})

test.each(['down', 'throttle', 'hang', 'reset'])('the outage %s lasts until it is ended', async (outage) => {
  const { iam, auth, token, inShop } = await startWorld()
  iam.setOutage(outage)
  expect(await result(auth({ timeoutMs: 200 }).exchange(token(), inShop))).toBe('iam_unavailable')
  iam.setOutage(null)
  expect(await result(auth().exchange(token(), inShop))).toBe('ok')
})

test('tokens expire, and grants can be removed', async () => {
  const { iam, auth, token, user, staff, shop, inShop } = await startWorld()
  expect(await result(auth().exchange(iam.mintToken(user(), { expiresInSeconds: -1 }), inShop))).toBe(
    'invalid_token',
  )
  iam.grant(staff, shop, [])
  expect(await result(auth().exchange(token(), inShop))).toBe('scope_denied')
})

test('tokenSeconds sets the lifetime of minted and of federated tokens', async () => {
  const iam = await startTestIam({ tokenSeconds: 90 })
  onCleanup(() => iam.close())
  const { user, inShop } = seedWorld(iam)
  const now = Date.now()
  jest.spyOn(Date, 'now').mockReturnValue(now)
  const auth = strategy({ authUrl: iam.url, idTokens: [iam.issuer] })
  for (const token of [iam.mintToken(user()), iam.mintIdToken(user())])
    expect(Date.parse((await auth.exchange(token, inShop)).user.expires_at)).toBe(now + 90_000)
})

test('each service token keeps its own name, domain, roles and lifetime', async () => {
  const { iam, auth, globex } = await startWorld()
  const tokens = [
    iam.mintServiceToken(),
    iam.mintServiceToken({ roles: ['reader'] }),
    iam.mintServiceToken({ name: 'nova', domain: globex }),
    iam.mintServiceToken({ expiresInSeconds: -1 }),
  ]
  const get = await route(auth({ allowedDomains: 'any', allowLocalUsers: true }).requireScope('from-token'))
  expect(await Promise.all(tokens.map(async (token) => (await get(token)).body))).toMatchObject([
    { name: 'service', roles: ['service'], scope: { project: { domain: { id: 'default' } } } },
    { name: 'service', roles: ['reader'] },
    { name: 'nova', domain: globex, scope: { project: { domain: globex } } },
    { error: { reason: 'invalid_token' } },
  ])
})

test("mintServiceToken keeps the name of the test's own domain with the id default", async () => {
  const { iam, auth } = await startWorld()
  const domain = iam.addDomain('operators', 'default')
  const get = await route(auth({ allowedDomains: 'any', allowLocalUsers: true }).requireScope('from-token'))
  expect((await get(iam.mintServiceToken())).body.domain).toEqual(domain)
})

test.each([
  ['keystone', 48 * 3600 - 60, 200],
  ['keystone', 48 * 3600 + 60, 404],
  ['otc', 1, 401],
])('on %s, a token that expired %i seconds ago gets %i with allow_expired', async (flavour, age, status) => {
  const { iam, user } = await startWorld(flavour)
  const headers = {
    'X-Auth-Token': iam.mintServiceToken(),
    'X-Subject-Token': iam.mintToken(user(), { expiresInSeconds: -age }),
  }
  expect((await fetch(`${iam.url}/auth/tokens?allow_expired=true`, { headers })).status).toBe(status)
})

test('an invalid set-up throws an error that names the cause', async () => {
  const { iam, user, staff, shop, inBilling } = await startWorld()
  await expect(startTestIam({ flavor: 'otc' })).rejects.toThrow('unknown option "flavor"')
  await expect(startTestIam({ flavour: 'aws' })).rejects.toThrow('flavour must be')
  expect(() => iam.grant(shop, staff, ['member'])).toThrow('the group must be')
  expect(() => iam.grant(staff, shop, 'member')).toThrow('roles must be')
  expect(() => iam.mintToken(user(), { scope: inBilling })).toThrow('scope must be')
  expect(() => iam.mintToken(user(), { scope: { system: { all: true } } })).toThrow('scope must be')
  expect(() => iam.mintServiceToken({ role: 'service' })).toThrow('unknown option "role"')
  expect(() => iam.mintServiceToken({ domain: { id: 'nowhere' } })).toThrow('the domain must be')
  await expect(startTestIam({ tokenSeconds: 0 })).rejects.toThrow('tokenSeconds must be')
  expect(() => iam.setOutage(true)).toThrow('the outage must be')
})

test.each(['keystone', 'otc'])('%s lists the same scopes under OS-FEDERATION', async (flavour) => {
  const { iam, token, admins } = await startWorld(flavour)
  const list = (path, as) => fetch(`${iam.url}/${path}`, { headers: { 'X-Auth-Token': as } })
  for (const kind of ['projects', 'domains']) {
    const listed = await (await list(`OS-FEDERATION/${kind}`, token('alice', [admins]))).json()
    expect(listed[kind]).toHaveLength(1)
    expect(listed).toEqual(await (await list(`auth/${kind}`, token('alice', [admins]))).json())
    expect((await list(`OS-FEDERATION/${kind}`, 'unknown')).status).toBe(401)
  }
})

describe('temporary credentials', () => {
  const ask = ({ iam, token }, identity, as = token()) =>
    fetch(`${iam.url}.0/OS-CREDENTIAL/securitytokens`, {
      method: 'POST',
      headers: { 'X-Auth-Token': as },
      body: JSON.stringify({ auth: { identity: { methods: ['token'], ...identity } } }),
    })

  test.each([
    [{}, 900],
    [{ token: { duration_seconds: 86_400 }, policy: { Version: '1.1', Statement: [] } }, 86_400],
  ])('for %j last %i seconds', async (identity, seconds) => {
    const world = await startWorld('otc')
    jest.spyOn(Date, 'now').mockReturnValue(0)
    const response = await ask(world, identity)
    const [access, secret, securitytoken] = times(3, () => expect.stringMatching(/^\S{20,}$/))
    const expires_at = new Date(seconds * 1000).toISOString().replace('Z', '000Z')
    expect([response.status, await response.json()]).toEqual([
      201,
      { credential: { access, secret, securitytoken, expires_at } },
    ])
  })

  test.each([
    { token: { duration_seconds: 899 } },
    { token: { duration_seconds: 86_401 } },
    { methods: ['password'] },
    { policy: { Version: '1.0', Statement: [] } },
  ])('are refused for %j', async (identity) => {
    expect((await ask(await startWorld('otc'), identity)).status).toBe(400)
  })

  test('need a valid token and the OTC flavour', async () => {
    expect((await ask(await startWorld('otc'), {}, 'unknown')).status).toBe(401)
    expect((await ask(await startWorld(), {})).status).toBe(404)
  })
})

test('the test IAM listens on the given port', async () => {
  const { port } = new URL((await startWorld()).iam.url)
  await expect(startTestIam({ port: Number(port) })).rejects.toMatchObject({
    code: 'EADDRINUSE',
    address: '127.0.0.1',
    port: Number(port),
  })
  await expect(startTestIam({ port: '80' })).rejects.toThrow('port must be')
})

test('CORS allows the OpenID Connect endpoints, and nothing else', async () => {
  const { iam } = await startWorld()
  const allowed = async (url, method = 'GET') =>
    (await fetch(url, { method })).headers.get('access-control-allow-origin')
  const { issuer } = iam.issuer
  expect(await allowed(`${issuer}/.well-known/openid-configuration`)).toBe('*')
  expect([await allowed(`${issuer}/jwks`), await allowed(`${issuer}/token`, 'POST')]).toEqual(['*', '*'])
  expect([await allowed(`${issuer}/authorize`), await allowed(`${iam.url}/auth/tokens`)]).toEqual([
    null,
    null,
  ])

  const preflight = await fetch(`${issuer}/token`, { method: 'OPTIONS' })
  expect([preflight.status, preflight.headers.get('access-control-allow-headers')]).toEqual([
    204,
    'Authorization, *',
  ])
})

test('services can be added to the catalog, and their URLs changed', async () => {
  const { iam, auth, token, inShop } = await startWorld()
  iam.addService('compute', 'http://127.0.0.1:1/old')
  iam.addService('compute', 'http://127.0.0.1:1/new')
  iam.addService('compute', 'http://127.0.0.1:1/north', { interface: 'internal', region: 'north' })
  const { authInfo } = await auth({ catalog: true }).exchange(token(), inShop)
  expect([
    authInfo.endpoint('identity'),
    authInfo.endpoint('compute', { region: 'RegionOne' }),
    authInfo.endpoint('compute', { interface: 'internal', region: 'north' }),
  ]).toEqual([iam.url, 'http://127.0.0.1:1/new', 'http://127.0.0.1:1/north'])
  expect(() => iam.addService('compute', 'nova')).toThrow('url must be')
  expect(() => iam.addService('compute', iam.url, { interface: 'private' })).toThrow('interface must be')
})

test("the provider's page says which call is missing for a login", async () => {
  const { iam } = await startWorld()
  const callbackUrl = 'http://localhost/<b>'
  const open = () => fetch(`${iam.issuer.issuer}/authorize?redirect_uri=${encodeURIComponent(callbackUrl)}`)
  const refused = await open()
  expect([refused.status, await refused.text()]).toEqual([
    401,
    expect.stringMatching(/localhost\/&#60;b&#62;.*trustCallback/),
  ])
  iam.trustCallback(callbackUrl)
  expect(await (await open()).text()).toContain('Call addAccount')
})
