import { randomBytes } from 'node:crypto'
import {
  gate,
  IN_PROJECT,
  issued,
  proxyTo,
  refusal,
  scriptedIam,
  tokenBody,
  withoutDelete,
} from '../support/fake-iam'
import { eventually, movableClock, result, startWorld, strategy, times } from '../support/harness'

let world, iam, inShop, token, logouts
beforeEach(async () => {
  world = await startWorld()
  ;({ iam, inShop } = world)
  ;[token, logouts] = [world.token(), []]
})

// The list is bound now, so that a late event of one test cannot reach the next.
const at = ({ url }, options?, events = logouts) =>
  strategy({ authUrl: url, onEvent: (event) => event.type === 'logout' && events.push(event), ...options })
const ask = (auth, it = token) => result(auth.exchange(it, inShop))
const alice = () => ({ id: expect.any(String), name: 'alice', domain: world.acme, identity_provider: 'ACME' })

describe.each([
  ["has no DELETE, with a gateway's 404", undefined, false],
  ["has no DELETE, with a web server's 405", { status: 405, body: '<html>' }, false],
  ['has no DELETE, with a 501', { status: 501, body: '<html>' }, false],
  ['responds 404 for a token that it knows', refusal(404), false],
  ['accepts the DELETE but acts on it later', { status: 204 }, true],
])('on an IAM that %s', (_what, reply, revokedAtIam) => {
  test('revoke resolves, reports the outcome, and denies the token and its scoped token', async () => {
    const [auth, clock] = [at(await withoutDelete(iam.url, reply)), movableClock()]
    const scoped = (await auth.exchange(token, inShop)).authInfo.token
    await auth.revoke(token)
    expect(logouts).toEqual([{ type: 'logout', user: alice(), revokedAtIam, announced: null }])
    clock.advance(3500)
    iam.calls.length = 0
    const results = [ask(auth), ask(auth, `${token}==`), ask(auth, scoped), result(auth.listScopes(token))]
    expect([await Promise.all(results), iam.calls]).toEqual([times(4, () => 'invalid_token'), []])
    expect(await ask(auth, world.token())).toBe('ok')
  })

  test.each([{}, { cache: false }])(
    'a token that was never used here is denied too, with %j',
    async (options) => {
      const auth = at(await withoutDelete(iam.url, reply), options)
      await auth.revoke(token)
      expect(await ask(auth)).toBe('invalid_token')
    },
  )
})

describe('the denylist covers', () => {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url')
  const jws = `${encode({ alg: 'ES256' })}.${encode({ openstack_methods: ['token'] })}`
  // The last character, Q, has four unused bits.
  const fernet = `gAAAAAB${randomBytes(120).toString('hex')}AAQ`
  const cms = `MIIa${randomBytes(120).toString('hex')}AQ`

  test.each([
    ['another signature of a JWS token', `${jws}.one`, `${jws}.two`],
    ['unused bits of a Fernet token', fernet, fernet.replace(/Q$/, 'R')],
    ["text after a Fernet token's padding", fernet, `${fernet}==more`],
    ['stray characters', fernet, fernet.replace('AAB', 'AAB....')],
    ["unused bits of OTC's token", `${cms}==`, cms.replace(/Q$/, 'R==')],
  ])('%s', async (_what, original, reencoded) => {
    const lenient = await scriptedIam(({ method }) =>
      method === 'DELETE' ? { status: 204 } : { ...issued(tokenBody()), status: 200 },
    )
    const auth = at(lenient)
    expect(await result(auth.exchange(reencoded, IN_PROJECT))).toBe('ok')
    await auth.revoke(original)
    const others = [reencoded, original.replace(/^(.{30})./, '$1z').replace(jws.slice(0, 30), '')]
    expect(await Promise.all(others.map((it) => result(auth.exchange(it, IN_PROJECT))))).toEqual([
      'invalid_token',
      'ok',
    ])
  })

  test('no JWS token whose signature was forged, even while the IAM is down', async () => {
    let isDown = true
    const auth = at(await scriptedIam(() => (isDown ? refusal(503) : issued(tokenBody()))))
    await result(auth.revoke(`${jws}.forged`))
    isDown = false
    expect(await result(auth.exchange(`${jws}.real`, IN_PROJECT))).toBe('ok')
  })

  test('no other opaque token that has the same first two parts', async () => {
    const auth = at(
      await scriptedIam(({ method }) =>
        method === 'DELETE' ? { status: 204 } : { ...issued(tokenBody()), status: 200 },
      ),
    )
    await auth.revoke('not.jwt.one')
    const results = ['not.jwt.one', 'not.jwt.two'].map((it) => result(auth.exchange(it, IN_PROJECT)))
    expect(await Promise.all(results)).toEqual(['invalid_token', 'ok'])
  })

  test('an exchange in progress', async () => {
    const held = gate()
    const proxy = await proxyTo(iam.url, ({ method }, forward) =>
      method === 'DELETE' ? { status: 204 } : method === 'POST' ? held.opened.then(forward) : forward(),
    )
    const auth = at(proxy)
    const inProgress = ask(auth)
    await eventually(() => expect(proxy.calls).toHaveLength(1))
    await auth.revoke(token)
    held.open()
    expect([await inProgress, proxy.calls.filter(({ method }) => method === 'POST').length]).toEqual([
      'invalid_token',
      1,
    ])
  })

  test('an ID token that logs out while its exchange is in progress, with cache: false', async () => {
    const [held, idToken] = [gate(), iam.mintIdToken(world.user())]
    const proxy = await proxyTo(iam.url, ({ url }, forward) =>
      url.startsWith('/v3/auth') ? held.opened.then(forward) : forward(),
    )
    const auth = at(proxy, { cache: false, idTokens: [iam.issuer] })
    const inProgress = ask(auth, idToken)
    await eventually(() => expect(proxy.calls).toHaveLength(2))
    await auth.revoke(idToken)
    held.open()
    expect(await inProgress).toBe('invalid_token')
  })
})

test.each([
  ['that was in use', true],
  ['that was never used here', false],
])('in an outage revoke rejects, and a token %s is still denied', async (_which, wasUsed) => {
  const auth = at(iam)
  if (wasUsed) await ask(auth)
  iam.setOutage('down')
  expect(await result(auth.revoke(token))).toBe('iam_unavailable')
  iam.setOutage(null)
  expect(await ask(auth)).toBe('invalid_token')
  expect(logouts).toEqual([
    { type: 'logout', user: wasUsed ? alice() : null, revokedAtIam: false, announced: null },
  ])
})

test('a cached token is denied without waiting for an IAM that hangs', async () => {
  const held = gate()
  const proxy = await proxyTo(iam.url, ({ method }, forward) =>
    method === 'POST' ? forward() : held.opened.then(forward),
  )
  const auth = at(proxy, { timeoutMs: 30_000 })
  await ask(auth)
  const logout = result(auth.revoke(token))
  await eventually(() => expect(proxy.calls).toHaveLength(2))
  const duringLogout = await ask(auth)
  held.open()
  expect([duringLogout, await logout]).toEqual(['invalid_token', 'ok'])
})

test('a token that the IAM does not know is not denied', async () => {
  let isKnown = false
  const auth = at(await proxyTo(iam.url, (_call, forward) => (isKnown ? forward() : refusal(401))))
  await auth.revoke(token)
  isKnown = true
  expect([await ask(auth), logouts[0].user]).toEqual(['ok', null])
})

test('repeating revoke makes progress with 600 scopes', async () => {
  let allowance
  const proxy = await proxyTo(iam.url, ({ method }, forward) =>
    method === 'DELETE' && --allowance < 0 ? { status: 429, headers: { 'Retry-After': '60' } } : forward(),
  )
  const auth = at(proxy, { timeoutMs: 30_000, maxQueuedCalls: 100 })
  const scoped = []
  for (let index = 0; index < 600; index++) {
    const project = iam.addProject(`project-${index}`, world.acme)
    iam.grant(world.staff, project, ['member'])
    scoped.push((await auth.exchange(token, { project: { id: project.id } })).authInfo.token)
  }
  const outcomes = []
  for (let round = 0; round < 2; round++) {
    allowance = 320
    outcomes.push(await result(auth.revoke(token)))
  }
  expect([outcomes, logouts.map((it) => it.revokedAtIam)]).toEqual([
    ['iam_unavailable', 'ok'],
    [false, true],
  ])
  const statuses = new Set()
  for (const it of scoped) {
    const response = await fetch(`${iam.url}/auth/tokens`, {
      headers: { 'X-Auth-Token': it, 'X-Subject-Token': it },
    })
    statuses.add((await response.json()).error?.code)
  }
  expect(statuses).toEqual(new Set([401]))
})
