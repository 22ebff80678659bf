import { gate, proxyTo, refusal, scriptedIam } from '../support/fake-iam'
import {
  eventually,
  movableClock,
  outcome,
  result,
  serve,
  showUser,
  sleep,
  startWorld,
  strategy,
  times,
} from '../support/harness'

let world, auth, get, order, names, held, arrived

/** An app behind a proxy, and an IAM that notes whose exchange or logout comes, and that can hold its responses. */
async function start(options?) {
  world = await startWorld()
  ;[order, names, held, arrived] = [[], new Map(), undefined, 0]
  const proxy = await proxyTo(world.iam.url, async ({ method, body, headers }, forward) => {
    const token = method === 'POST' ? JSON.parse(body).auth.identity.token.id : headers['x-auth-token']
    if (method === 'POST' || names.get(token) === 'logout') order.push(names.get(token) ?? 'invalid')
    if (token.startsWith('poison')) return { status: 500, body: '<html>' }
    await held?.opened
    return forward()
  })
  auth = strategy({ authUrl: proxy.url, maxConcurrentCalls: 1, timeoutMs: 30_000, ...options })
  const { http } = await serve((app) =>
    app
      .set('trust proxy', true)
      .use((_req, _res, next) => (arrived++, next()))
      .get('/', auth.requireScope(world.inShop), showUser)
      .get('/fresh', auth.requireScope(world.inShop, { maxAgeSeconds: 0 }), showUser),
  )
  get = (token, address, path = '/') =>
    http.get(path).set({ 'X-Auth-Token': token, 'X-Forwarded-For': address }).then(outcome)
}

function tokenOf(name) {
  const token = world.token(name)
  names.set(token, name)
  return token
}

let invalidCount = 0
const invalidFrom = (address) => () => get(`invalid${invalidCount++}`, address)
const revoke = (token) => Object.assign(() => result(auth.revoke(token)), { isDirect: true })

/** Lets the requests arrive one after the other while the IAM holds its responses, and then lets it respond. */
async function enqueue(...requests) {
  ;[held, order.length] = [gate(), 0]
  const responses = []
  for (const send of requests) {
    const count = arrived + 1
    responses.push(send())
    if (!send.isDirect) await eventually(() => expect(arrived).toBe(count))
  }
  await sleep(5)
  held.open()
  return Promise.all(responses)
}

test('clients take turns', async () => {
  await start()
  await enqueue(...times(8, () => invalidFrom('192.0.2.1')), () => get(tokenOf('new'), '192.0.2.2'))
  expect(order.indexOf('new')).toBe(2)
})

test.each([
  ['one IPv6 /64', (index) => `2001:db8:0:7:${index}::1`, '2001:db8:0:8::1'],
  ['one IPv6 /64 in any notation', (index) => `2001:0DB8::${index}:0:0:${index}`, '2001:db8:1::'],
  ['one IPv4 address with ports', (index) => `192.0.2.1:${5000 + index}`, '192.0.2.2:5000'],
  [
    'one IPv4 address, mapped or not',
    (index) => (index % 2 ? '192.0.2.1' : '::ffff:192.0.2.1'),
    '::ffff:192.0.2.2',
  ],
  ['anything that is not an address', (index) => `nobody-${index}`, '[2001:db8::1]:443'],
])('%s is one client', async (_what, addressOf, other) => {
  await start()
  await enqueue(...times(8, (index) => invalidFrom(addressOf(index))), () => get(tokenOf('new'), other))
  expect(order.indexOf('new')).toBe(2)
})

test('tokens take turns behind one address', async () => {
  await start()
  const [busy, quiet] = [tokenOf('busy'), tokenOf('quiet')]
  await enqueue(...times(8, () => () => get(busy, '192.0.2.1', '/fresh')), () => get(quiet, '192.0.2.1'))
  expect(order.indexOf('quiet')).toBe(2)
})

test.each([
  ['the same address', () => '192.0.2.1'],
  ['many addresses', (index) => `198.51.100.${index}`],
])('renewals and logouts go ahead of invalid tokens from %s', async (_where, addressOf) => {
  await start()
  const known = times(3, () => tokenOf('known'))
  for (const token of known) await get(token, '192.0.2.1')
  movableClock().advance(301)
  await enqueue(
    ...times(8, (index) => invalidFrom(addressOf(index))),
    ...known.map((token) => () => get(token, '192.0.2.1')),
    revoke(tokenOf('logout')),
  )
  expect(order.slice(1, 5).sort()).toEqual(['known', 'known', 'known', 'logout'])
})

test("invalid tokens passed to revoke do not delay a signed-in user's logout", async () => {
  await start({ maxQueuedCalls: 4 })
  const token = tokenOf('logout')
  await get(token, '192.0.2.1')
  const responses = await enqueue(...times(8, (index) => revoke(`invalid${index}`)), revoke(token))
  expect(responses.at(-1)).toBe('ok')
})

test.each([1, 2, 7, 8])(
  'known users cannot take all of %i slots from new ones',
  async (maxConcurrentCalls) => {
    await start({ maxConcurrentCalls })
    const busy = tokenOf('busy')
    await get(busy, '192.0.2.1')
    await enqueue(...times(40, () => () => get(busy, '192.0.2.1', '/fresh')), () =>
      get(tokenOf('new'), '192.0.2.2'),
    )
    expect(order.indexOf('new')).toBeLessThan(20)
  },
)

test('in a full queue, the client with the most waiting calls makes room', async () => {
  await start({ maxQueuedCalls: 4 })
  const known = tokenOf('known')
  await get(known, '192.0.2.1')
  movableClock().advance(301)
  const responses = await enqueue(
    ...times(5, () => invalidFrom('192.0.2.1')),
    () => get(tokenOf('new'), '192.0.2.2'),
    () => get(known, '192.0.2.1'),
  )
  expect(responses).toEqual([
    ...times(3, () => '401 invalid_token'),
    ...times(2, () => '503 iam_unavailable'),
    '200',
    '200',
  ])
})

describe('after many refusals', () => {
  /** Sends the requests at once. They all find a free slot, unless their client is paced. */
  async function startedAtOnce(requests) {
    // While the clock stands still, a paced client gets one turn.
    const frozen = jest.spyOn(performance, 'now').mockReturnValue(performance.now() + 100)
    ;[held, order.length, arrived] = [gate(), 0, 0]
    const responses = requests.map((send) => send())
    await eventually(() => expect(arrived).toBe(requests.length))
    // The last to start has reached the IAM once a later one has.
    responses.push(get(tokenOf('marker'), '203.0.113.1'))
    await eventually(() => expect(order).toContain('marker'))
    await sleep(100)
    const started = order.filter((name) => name !== 'marker')
    frozen.mockRestore()
    held.open()
    await Promise.all(responses)
    return started.sort()
  }

  test('a client gets one call at a time, while its known users and other clients lose nothing', async () => {
    await start({ maxConcurrentCalls: 32 })
    const known = times(5, () => tokenOf('known'))
    for (const token of known) await get(token, '192.0.2.1')
    movableClock().advance(301)
    for (let index = 0; index < 25; index++) await invalidFrom('192.0.2.1')()
    const started = await startedAtOnce([
      ...times(10, () => invalidFrom('192.0.2.1')),
      ...known.map((token) => () => get(token, '192.0.2.1')),
      ...times(5, () => () => get(tokenOf('new'), '192.0.2.2')),
    ])
    expect(started).toEqual(['invalid', ...times(5, () => 'known'), ...times(5, () => 'new')])
  })

  test('a client whose tokens make the IAM fail is paced too', async () => {
    await start({ maxConcurrentCalls: 32 })
    await Promise.all(times(25, (index) => get(`poison${index}`, '192.0.2.1')))
    expect(await startedAtOnce(times(10, () => invalidFrom('192.0.2.1')))).toEqual(['invalid'])
  })

  test('an office in which two of three tokens have expired is not paced', async () => {
    await start({ maxConcurrentCalls: 32 })
    for (let index = 0; index < 90; index++)
      await get(index % 3 ? `expired${index}` : tokenOf('early'), '192.0.2.1')
    expect(await startedAtOnce(times(20, () => () => get(tokenOf('new'), '192.0.2.1')))).toHaveLength(20)
  })
})

test.each([401, 404])(
  'listScopes is not paced on an IAM that responds %i outside OS-FEDERATION',
  async (status) => {
    const lists = { status: 200, body: { projects: [], domains: [] } }
    const iam = await scriptedIam(({ url }) => (url.includes('OS-FEDERATION') ? lists : refusal(status)))
    const app = strategy({ authUrl: iam.url, timeoutMs: 5000 })
    // While the clock stands still, a paced client gets one turn, and its next call times out in the queue.
    jest.spyOn(performance, 'now').mockReturnValue(performance.now())
    for (let index = 0; index < 30; index++) expect(await result(app.listScopes(`token${index}`))).toBe('ok')
  },
)

test.each([
  ['whose entries have run out', 301, undefined],
  ['on a route that always asks the IAM', 0, { maxAgeSeconds: 0 }],
])(
  'ID tokens %s are not paced when the IAM has withdrawn their unscoped tokens',
  async (_which, seconds, options) => {
    const { iam, auth, user, inShop } = await startWorld()
    const [app, clock] = [auth({ idTokens: [iam.issuer], timeoutMs: 30_000 }), movableClock()]
    const idTokens = times(100, (index) => iam.mintIdToken(user(`user${index}`)))
    for (const idToken of idTokens) {
      await app.exchange(idToken, inShop)
      iam.revoke((await app.federate({ idToken })).token)
    }
    clock.advance(seconds)
    jest.spyOn(performance, 'now').mockReturnValue(performance.now())
    const results = await Promise.all(idTokens.map((it) => result(app.exchange(it, inShop, options))))
    expect(new Set(results)).toEqual(new Set(['ok']))
  },
)

test('a withdrawn unscoped token that a client keeps sending is paced', async () => {
  const { iam, auth, user, inShop } = await startWorld()
  const app = auth({ idTokens: [iam.issuer], timeoutMs: 3000 })
  const { token } = await app.federate({ idToken: iam.mintIdToken(user()) })
  iam.revoke(token)
  const ask = () => result(app.exchange(token, inShop, { maxAgeSeconds: 0 }))
  jest.spyOn(performance, 'now').mockReturnValue(performance.now())
  const results = []
  while (results.length < 30 && !results.includes('iam_unavailable')) results.push(await ask())
  expect(new Set(results)).toEqual(new Set(['invalid_token', 'iam_unavailable']))
})
