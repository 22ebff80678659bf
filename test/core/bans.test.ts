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
const at = ({ url }, options?, heard = logouts) =>
  strategy({ authUrl: url, onEvent: (event) => event.type === 'logout' && heard.push(event), ...options })
const ask = (auth, it = token) => result(auth.exchange(it, inShop))
const alice = () => ({ id: expect.any(String), name: 'alice', domain: world.acme, identity_provider: 'ACME' })

describe.each([
  ["has no such call, in the gateway's words", undefined, false],
  ["has no such call, in the web server's words", { status: 405, body: '<html>' }, false],
  ['has not implemented it', { status: 501, body: '<html>' }, false],
  ['answers 404 for a token that it knows', refusal(404), false],
  ['acts late', { status: 204 }, true],
])('on an IAM that %s', (_what, reply, revokedAtIam) => {
  test('revoke resolves, says so, and keeps the token and its scoped token out', async () => {
    const [auth, clock] = [at(await withoutDelete(iam.url, reply)), movableClock()]
    const scoped = (await auth.exchange(token, inShop)).authInfo.token
    await auth.revoke(token)
    expect(logouts).toEqual([{ type: 'logout', user: alice(), revokedAtIam, announced: null }])
    clock.advance(3500)
    iam.calls.length = 0
    const answers = [ask(auth), ask(auth, `${token}==`), ask(auth, scoped), result(auth.listScopes(token))]
    expect([await Promise.all(answers), iam.calls]).toEqual([times(4, () => 'invalid_token'), []])
    expect(await ask(auth, world.token())).toBe('ok')
  })

  test.each([{}, { cache: false }])(
    'a token that was never used here is banned too, with %j',
    async (options) => {
      const auth = at(await withoutDelete(iam.url, reply), options)
      await auth.revoke(token)
      expect(await ask(auth)).toBe('invalid_token')
    },
  )
})

describe('the ban covers', () => {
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
  ])('%s', async (_what, original, respelled) => {
    const lenient = await scriptedIam(({ method }) =>
      method === 'DELETE' ? { status: 204 } : { ...issued(tokenBody()), status: 200 },
    )
    const auth = at(lenient)
    expect(await result(auth.exchange(respelled, IN_PROJECT))).toBe('ok')
    await auth.revoke(original)
    const others = [respelled, original.replace(/^(.{30})./, '$1z').replace(jws.slice(0, 30), '')]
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

  test('an exchange under way', async () => {
    const held = gate()
    const proxy = await proxyTo(iam.url, ({ method }, forward) =>
      method === 'DELETE' ? { status: 204 } : method === 'POST' ? held.opened.then(forward) : forward(),
    )
    const auth = at(proxy)
    const underWay = ask(auth)
    await eventually(() => expect(proxy.calls).toHaveLength(1))
    await auth.revoke(token)
    held.open()
    expect([await underWay, proxy.calls.filter(({ method }) => method === 'POST').length]).toEqual([
      'invalid_token',
      1,
    ])
  })

  test('an ID token that logs out while its exchange is under way, with cache: false', async () => {
    const [held, idToken] = [gate(), iam.mintIdToken(world.user())]
    const proxy = await proxyTo(iam.url, ({ url }, forward) =>
      url.startsWith('/v3/auth') ? held.opened.then(forward) : forward(),
    )
    const auth = at(proxy, { cache: false, idTokens: [iam.issuer] })
    const underWay = ask(auth, idToken)
    await eventually(() => expect(proxy.calls).toHaveLength(2))
    await auth.revoke(idToken)
    held.open()
    expect(await underWay).toBe('invalid_token')
  })
})

test.each([
  ['that was in use', true],
  ['that was never used here', false],
])('in an outage revoke rejects, and the ban on a token %s holds', async (_which, wasUsed) => {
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

test('the ban does not wait for an IAM that hangs', async () => {
  const auth = at(iam, { timeoutMs: 30_000 })
  await ask(auth)
  iam.setOutage('hang')
  void result(auth.revoke(token))
  await eventually(() => expect(iam.calls).toHaveLength(2))
  expect(await ask(auth)).toBe('invalid_token')
})

test('what the IAM does not know is not banned', async () => {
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
    const answer = await fetch(`${iam.url}/auth/tokens`, {
      headers: { 'X-Auth-Token': it, 'X-Subject-Token': it },
    })
    statuses.add((await answer.json()).error?.code)
  }
  expect(statuses).toEqual(new Set([401]))
})
