import { IN_PROJECT, issued, LOCAL_USER, proxyTo, refusal, scriptedIam, tokenBody } from '../support/fake-iam'
import { movableClock, outcome, result, route, startWorld, strategy } from '../support/harness'

const errorOf = (promise) => promise.catch((error) => error)

describe('a 500', () => {
  async function lapsed() {
    const [world, fault] = [await startWorld(), { hits: () => false }]
    const proxy = await proxyTo(world.iam.url, ({ body }, forward) =>
      fault.hits(body) ? { status: 500, body: '<html>' } : forward(),
    )
    const [auth, token] = [strategy({ authUrl: proxy.url, cache: { staleSeconds: 600 } }), world.token()]
    for (const scope of [world.inShop, world.inOffice]) await auth.exchange(token, scope)
    movableClock().advance(301)
    return { ...world, fault, token, ask: (scope) => auth.exchange(token, scope) }
  }

  test('for one token allows no stale entry, then or in a later outage, and suggests signing in again', async () => {
    const { fault, token, ask, inShop, inOffice } = await lapsed()
    fault.hits = (body) => body.includes(token)
    expect(await errorOf(ask(inShop))).toMatchObject({
      status: 503,
      message: expect.stringContaining('Sign in again'),
    })
    fault.hits = () => true
    expect([await result(ask(inShop)), await result(ask(inOffice))]).toEqual([
      'iam_unavailable',
      'iam_unavailable',
    ])
  })

  test('for everyone is an outage', async () => {
    const { fault, ask, inShop, inBilling } = await lapsed()
    fault.hits = () => true
    expect(await result(ask(inShop))).toBe('ok')
    expect((await errorOf(ask(inBilling))).message).not.toMatch(/sign in/i)
  })
})

test.each([
  ['its header', { headers: { 'Openstack-Auth-Receipt': 'r' }, body: '' }],
  ['its body', { body: { receipt: { methods: ['token'] }, required_auth_methods: [['password', 'totp']] } }],
])('an MFA receipt is known by %s, and is a 401', async (_how, reply) => {
  const iam = await scriptedIam(() => ({ status: 401, ...reply }))
  expect(await errorOf(strategy({ authUrl: iam.url }).exchange('token', IN_PROJECT))).toMatchObject({
    code: 'invalid_token',
    message: expect.stringContaining('MFA'),
  })
})

test.each([
  [{ error_code: 'IAM.0020', error_msg: 'x' }, 'iam_unavailable'],
  ['<html>Gone</html>', 'iam_bad_response'],
])('a 410 with %j is %s', async (body, expected) => {
  const iam = await scriptedIam(() => ({ status: 410, body }))
  expect(await result(strategy({ authUrl: iam.url }).exchange('token', IN_PROJECT))).toBe(expected)
})

test.each([
  ...['ES256', 'ES384', 'ES512', 'EdDSA'].map((alg) => [alg, 'ok']),
  ...['HS256', 'RS256', 'none'].map((alg) => [alg, 'invalid_token']),
])("a JWS token with Keystone's claims and the algorithm %s is %s", async (alg, expected) => {
  const iam = await scriptedIam(() => issued(tokenBody()))
  const parts = [{ alg }, { openstack_methods: ['token'] }].map((it) =>
    Buffer.from(JSON.stringify(it)).toString('base64url'),
  )
  expect(await result(strategy({ authUrl: iam.url }).exchange(`${parts.join('.')}.sig`, IN_PROJECT))).toBe(
    expected,
  )
})

describe('an unmarked EC2 token', () => {
  const local = (methods, more?) => tokenBody({ user: LOCAL_USER, methods, ...more })
  const validated = (token) => ({ status: 200, body: { token } })
  const keystone = { audit_ids: ['a'] }

  test.each([
    ['shows no method', local(['token']), validated(local([])), '403 delegated_token after 2'],
    ['may not validate itself', local(['token']), refusal(403), '403 delegated_token after 2'],
    [
      "has a child that Keystone's audit ids reveal",
      local(['token'], keystone),
      undefined,
      '403 delegated_token after 1',
    ],
    [
      "is not a password user's token on OTC",
      local(['token']),
      validated(local(['password'])),
      '200 after 2',
    ],
    [
      "is not a password user's token on Keystone",
      local(['token', 'password'], keystone),
      undefined,
      '200 after 1',
    ],
    ["is not a federated user's token", tokenBody(keystone), undefined, '200 after 1'],
  ])('%s', async (_case, child, incoming, expected) => {
    const iam = await scriptedIam(({ method }) => (method === 'POST' ? issued(child) : incoming))
    const get = await route(strategy({ authUrl: iam.url, allowLocalUsers: true }).requireScope(IN_PROJECT))
    expect(`${outcome(await get('token'))} after ${iam.calls.length}`).toBe(expected)
  })

  test.each([[[]], [['token']]])(
    "with the methods %j is refused on a 'from-token' route",
    async (methods) => {
      const iam = await scriptedIam(() => validated(local(methods, keystone)))
      const auth = strategy({ authUrl: iam.url, allowLocalUsers: true, allowedDomains: 'any' })
      expect(outcome(await (await route(auth.requireScope('from-token')))('token'))).toBe(
        '403 delegated_token',
      )
    },
  )
})

describe('listScopes', () => {
  const project = { id: 'p', name: 'shop', domain_id: 'd' }
  const lists = { status: 200, body: { projects: [project], domains: [] } }
  const expected = { projects: [{ id: 'p', name: 'shop', domain: { id: 'd' } }], domains: [] }

  test.each([[refusal(401)], [refusal(403)], [{ status: 404, body: { error_code: 'APIGW.0101' } }]])(
    'falls back to the federation paths after %j, and sends a content type',
    async (usual) => {
      const iam = await scriptedIam(({ url }) => (url.startsWith('/v3/OS-FEDERATION/') ? lists : usual))
      expect(await strategy({ authUrl: iam.url }).listScopes('token')).toEqual(expected)
      expect(new Set(iam.calls.map(({ headers }) => headers['content-type']))).toEqual(
        new Set(['application/json;charset=utf8']),
      )
    },
  )

  test('skips a domain that acts as a project', async () => {
    const projects = [{ id: 'd', name: 'acme', is_domain: true, domain_id: null }, project]
    const iam = await scriptedIam(() => ({ status: 200, body: { projects, domains: [] } }))
    expect(await strategy({ authUrl: iam.url }).listScopes('token')).toEqual(expected)
  })
})

test.each([
  ['a valid token', () => ({ status: 200, body: { token: tokenBody() } }), 'already scoped'],
  ['an invalid token', () => refusal(404), 'Sign in again'],
])('if Keystone forbids a rescope, %s gets the cause that applies to it', async (_which, validate, cause) => {
  const message = 'You are not authorized to perform the requested action: rescope a scoped token.'
  const iam = await scriptedIam(({ method }) =>
    method === 'POST'
      ? { status: 403, body: { error: { code: 403, title: 'Forbidden', message } } }
      : validate(),
  )
  await expect(strategy({ authUrl: iam.url }).exchange('token', IN_PROJECT)).rejects.toThrow(cause)
})
