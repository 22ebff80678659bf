import { gate } from '../support/fake-iam'
import { eventually, outcome, sleep, times } from '../support/harness'
import { captureTrace } from '../support/trace'
import { seededRandom } from '../support/random'
import { JSON_ONLY } from './client'
import { slowDown, startInstances } from './instances'
import { startSite } from './site'

const random = seededRandom()
const start = (options?, changes?) => startInstances({ useRefreshTokens: true, ...options }, changes)
const get = (browser, path = '/a') => browser.send(path, JSON_ONLY)
const status = async (browser) => outcome(await get(browser))
const HOUR = 3600

test("the test IAM's own provider keeps a user signed in for a working day", async () => {
  const { browser, events } = await startSite('oidcSignIn', { options: { useRefreshTokens: true } })
  await browser.signInAt('/a')
  const now = jest.spyOn(Date, 'now')
  for (let hour = 0; hour < 8; hour++) {
    now.mockReturnValue(Date.now() + 1000 * HOUR + 1)
    expect(await status(browser)).toBe('200')
  }
  expect(events.filter(({ type }) => type === 'sign_in')).toHaveLength(1)
})

test('shortly before the token expires, requests keep using it while a new one is fetched', async () => {
  const { signIn, provider, clock, sessionToken } = await start()
  const [at, held] = [await signIn(), gate()]
  const first = sessionToken(at)
  clock.advance(HOUR - 400)
  expect([await status(at[0]), provider.refreshes]).toEqual(['200', 0])

  clock.advance(200)
  provider.beforeRefresh = () => held.opened
  expect(await status(at[0])).toBe('200')
  await eventually(() => expect(provider.refreshes).toBe(1))
  expect([await status(at[0]), await status(at[1]), sessionToken(at)]).toEqual(['200', '200', first])
  held.open()
  await eventually(async () => (await get(at[1]), expect(sessionToken(at)).not.toBe(first)))
  clock.advance(600)
  expect([await status(at[0]), provider.refreshes]).toEqual(['200', 1])
})

test('after the token has expired, a form post waits for the renewal and is handled', async () => {
  const { signIn, clock, world, provider } = await start()
  const at = await signIn()
  clock.advance(5 * HOUR)
  provider.user.groups = [world.admins]
  const { status, body } = await at[1].send('/form', { method: 'POST', form: { a: '1' } })
  expect([status, body.roles]).toEqual([200, expect.arrayContaining(['admin'])])
})

test('a router that is mounted under its own path renews too', async () => {
  const { signIn, clock } = await start({}, { mountAt: '/auth' })
  const at = await signIn()
  clock.advance(2 * HOUR)
  expect(await status(at[1])).toBe('200')
})

test.each([
  ['a fast store', () => 0],
  ['a store whose calls take up to 40 ms', () => random() * 40],
])('twenty parallel requests on two instances with %s cause one refresh', async (_store, delayMs) => {
  const { signIn, provider, clock, store } = await start()
  const at = await signIn()
  slowDown(store, delayMs)
  for (let round = 1; round <= 3; round++) {
    clock.advance(HOUR + 1)
    const outcomes = await Promise.all(times(20, (index) => status(at[index % 2])))
    expect([outcomes, provider.refreshes, provider.reuses]).toEqual([times(20, () => '200'), round, 0])
  }
})

test('a claim on the lock that is stored after the other instance has begun causes no second refresh', async () => {
  const { signIn, provider, clock, store } = await start()
  const [at, claiming, refreshing, finish] = [await signIn(), gate(), gate(), gate()]
  const set = store.set.bind(store)
  store.set = async (id, record, done) => {
    store.set = set
    claiming.open()
    await refreshing.opened
    set(id, record, done)
  }
  provider.beforeRefresh = () => (refreshing.open(), finish.opened)
  clock.advance(HOUR + 1)
  const late = status(at[0])
  await claiming.opened
  const early = status(at[1])
  await refreshing.opened
  // Time for the late instance to start a refresh of its own, if it were going to.
  await sleep(400)
  finish.open()
  expect([await late, await early, provider.refreshes]).toEqual(['200', '200', 1])
})

test('an instance that marks the lock as held too late causes no second refresh', async () => {
  const { signIn, provider, clock, store } = await start()
  const at = await signIn()
  const [claiming, marking, refreshing, finish] = times(4, gate)
  // The first write is one instance's claim. The third is the other's mark, which follows its own claim.
  const delays = [
    () => (claiming.open(), marking.opened),
    undefined,
    () => (marking.open(), refreshing.opened),
  ]
  const set = store.set.bind(store)
  store.set = async (...args) => (await delays.shift()?.(), set(...args))
  provider.beforeRefresh = () => (refreshing.open(), finish.opened)
  clock.advance(HOUR + 1)
  const first = status(at[0])
  await claiming.opened
  const second = status(at[1])
  await refreshing.opened
  await sleep(400)
  finish.open()
  expect([await first, await second, provider.refreshes]).toEqual(['200', '200', 1])
})

test('thirty users who renew at once on both instances each keep their own identity', async () => {
  const { signIn, provider, clock, world } = await start()
  const names = times(30, (index) => `user-${index}`)
  const browsers = []
  for (const name of names) {
    provider.user = world.user(name)
    browsers.push(await signIn())
  }
  clock.advance(HOUR + 1)
  const seen = await Promise.all(browsers.flat().map(async (browser) => (await get(browser)).body.name))
  expect([seen, provider.refreshes]).toEqual([names.flatMap((name) => [name, name]), 30])
})

test('another instance takes over the lock of one that stalls before it has used the refresh token', async () => {
  const { signIn, provider, clock, store } = await start()
  const [at, locked] = [await signIn(), gate()]
  const set = store.set.bind(store)
  let writes = 0
  store.set = (id, record, done) => set(id, record, ++writes === 2 ? locked.open : done)
  clock.advance(HOUR + 1)
  status(at[0]).catch(() => undefined)
  await locked.opened
  const waiting = status(at[1])
  clock.advance(21)
  expect([await waiting, provider.refreshes]).toEqual(['200', 1])
})

test.each([false, true])(
  'a slow request that saves its old session does not restore a used refresh token (resave: %s)',
  async (resave) => {
    const [entered, held] = [gate(), gate()]
    const routes = (app) =>
      app.get('/slow', async (req, res) => {
        entered.open()
        await held.opened
        res.json((req.session.note = 'slow'))
      })
    const { signIn, provider, clock, sessionToken, worksAtIam } = await start(
      {},
      { routes, sessions: { resave } },
    )
    const at = await signIn()
    const slow = get(at[0], '/slow')
    await entered.opened
    clock.advance(HOUR + 1)
    expect(await status(at[1])).toBe('200')
    held.open()
    await slow
    expect([await status(at[0]), provider.refreshes, await worksAtIam(sessionToken(at))]).toEqual([
      '200',
      1,
      true,
    ])
    clock.advance(HOUR + 1)
    expect([await status(at[0]), provider.reuses, (await get(at[1], '/note')).body.note]).toEqual([
      '200',
      0,
      'slow',
    ])
  },
)

test('a request that waits for a renewal does not undo what another request saved meanwhile', async () => {
  const { signIn, provider, clock, sessionToken, worksAtIam } = await start()
  const at = await signIn()
  provider.beforeRefresh = () => at[1].send('/note?text=kept', { method: 'POST' })
  clock.advance(HOUR + 1)
  expect(await status(at[0])).toBe('200')
  expect([(await get(at[0], '/note')).body.note, await worksAtIam(sessionToken(at))]).toEqual(['kept', true])
})

test('if the provider does not rotate refresh tokens, each renewal sends the first one', async () => {
  const { signIn, provider, clock } = await start()
  const at = await signIn()
  provider.refreshFields = { refresh_token: undefined }
  for (let round = 0; round < 2; round++) {
    clock.advance(HOUR + 1)
    expect(await status(at[round])).toBe('200')
  }
})

describe("with Keycloak's refresh_expires_in", () => {
  async function startKeycloak(seconds) {
    const started = await start()
    started.provider.loginFields = started.provider.refreshFields = { refresh_expires_in: seconds }
    return { ...started, at: await started.signIn() }
  }

  test('a user who returns every 15 minutes stays signed in, with one federation an hour', async () => {
    const { at, provider, clock, world, store } = await startKeycloak(1800)
    for (let visit = 1; visit <= 9; visit++) {
      clock.advance(900)
      expect(await status(at[visit % 2])).toBe('200')
      await eventually(() => {
        expect(provider.refreshTokens).toHaveLength(visit + 1)
        expect(Object.values(store.sessions).join()).toContain(provider.refreshTokens[visit])
      })
    }
    expect(world.iam.calls.filter(({ path }) => path.includes('OS-FEDERATION'))).toHaveLength(3)
  })

  test('a user who was idle for longer keeps the sign-in until its token expires', async () => {
    const { at, provider, clock } = await startKeycloak(1800)
    clock.advance(HOUR - 100)
    expect(await status(at[0])).toBe('200')
    clock.advance(101)
    expect([await status(at[0]), provider.refreshes]).toEqual(['401 invalid_token', 0])
  })

  test('the value 0 means that the refresh token does not expire', async () => {
    const { at, clock } = await startKeycloak(0)
    clock.advance(10 * HOUR)
    expect(await status(at[0])).toBe('200')
  })
})

test('the sign-in ends at maxSessionSeconds, although its token is still valid', async () => {
  const { signIn, provider, clock } = await start({ maxSessionSeconds: 1.5 * HOUR })
  const at = await signIn()
  clock.advance(1.4 * HOUR)
  expect(await status(at[0])).toBe('200')
  clock.advance(0.1 * HOUR)
  expect([await status(at[0]), (await get(at[0], '/who')).body.who]).toEqual(['401 invalid_token', null])
  expect(provider.refreshes).toBe(1)
})

describe('the sign-in ends with 401, and no second refresh is tried,', () => {
  const refuse = (error) => (provider) => (provider.beforeRefresh = (res) => res.status(400).json({ error }))
  const claims = (changed) => (provider) => (provider.renewedClaims = changed)

  test.each([
    ['after invalid_grant', refuse('invalid_grant'), 'invalid_grant'],
    ['after interaction_required', refuse('interaction_required'), 'interaction_required'],
    ['if the new ID token is for another user', claims({ sub: 'mallory' }), 'another user'],
    ['if it is from another issuer', claims({ iss: 'https://other.example.com' }), 'another issuer'],
    ['if it is for another client', claims({ aud: 'other' }), 'another issuer or client'],
    ['if it has expired', claims({ exp: 1 }), 'has expired'],
  ])('%s', async (_case, prepare, cause) => {
    const { signIn, provider, clock } = await start()
    const at = await signIn()
    prepare(provider)
    clock.advance(HOUR)
    for (const browser of [at[0], at[1], at[0]]) {
      clock.advance(5)
      expect((await get(browser)).body.error).toMatchObject({
        code: 401,
        message: expect.stringContaining(cause),
      })
    }
    expect([provider.refreshes, (await at[0].send('/a')).location]).toEqual([
      1,
      expect.stringContaining('/auth/login'),
    ])
  })

  test('if the provider refuses while the token is still valid, which is then revoked', async () => {
    const { signIn, provider, clock, sessionToken, worksAtIam } = await start()
    const at = await signIn()
    refuse('invalid_grant')(provider)
    clock.advance(HOUR - 200)
    await eventually(async () => expect(await status(at[0])).toBe('401 invalid_token'))
    await eventually(async () => expect(await worksAtIam(sessionToken(at))).toBe(false))
    expect(provider.refreshes).toBe(1)
  })
})

describe('the user stays signed in through an outage', () => {
  test.each([
    ['fails', (res) => res.sendStatus(503), '503 iam_unavailable'],
    ['throttles', (res) => res.status(429).json({ error: 'slow_down' }), '503 iam_unavailable'],
    ['shows a maintenance page', (res) => res.send('<html>'), '502 iam_bad_response'],
    [
      'refuses the client',
      (res) => res.status(401).json({ error: 'invalid_client' }),
      '502 iam_bad_response',
    ],
  ])('if the provider %s', async (_how, fail, expected) => {
    const { signIn, provider, clock } = await start()
    const at = await signIn()
    provider.beforeRefresh = fail
    clock.advance(HOUR - 200)
    expect(await status(at[0])).toBe('200')
    await eventually(() => expect(provider.refreshes).toBe(1))
    expect(await status(at[1])).toBe('200')
    clock.advance(201)
    expect([await status(at[0]), await status(at[1])]).toEqual([expected, expected])
    provider.beforeRefresh = () => undefined
    clock.advance(2)
    expect([await status(at[1]), provider.reuses]).toEqual(['200', 0])
  })

  test('of the provider, which is not called once per request', async () => {
    const { signIn, provider } = await start()
    const at = await signIn()
    provider.beforeRefresh = (res) => res.sendStatus(503)
    jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 2000 * HOUR)
    for (let index = 0; index < 6; index++)
      expect(await get(at[index % 2], '/token')).toMatchObject({
        status: 503,
        headers: { 'retry-after': '1' },
      })
    expect(provider.refreshes).toBe(1)
  })

  test('if the IAM fails after the refresh token was used', async () => {
    const { signIn, provider, clock, world } = await start()
    const at = await signIn()
    clock.advance(HOUR + 1)
    world.iam.setOutage('down')
    expect(await status(at[0])).toBe('503 iam_unavailable')
    world.iam.setOutage(null)
    clock.advance(2)
    expect([await status(at[1]), provider.reuses]).toEqual(['200', 0])
  })

  test('if the store fails once to save the new refresh token', async () => {
    const { signIn, provider, clock, store } = await start()
    const at = await signIn()
    provider.beforeRefresh = () =>
      void jest.spyOn(store, 'set').mockImplementationOnce((_id, _record, done) => done(new Error('down')))
    for (let round = 0; round < 2; round++) {
      clock.advance(HOUR + 1)
      expect([await status(at[round]), provider.reuses]).toEqual(['200', 0])
    }
  })
})

test.each([
  ['refresh token', 'loginFields', { refresh_token: undefined }, 'offline_access'],
  ['ID token', 'refreshFields', { id_token: undefined }, 'send an ID token'],
])(
  'if the provider sends no %s, one warning tells the operator why',
  async (missing, field, value, advice) => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined)
    const { signIn, provider, clock } = await start()
    provider[field] = value
    const browsers = [await signIn(), await signIn()]
    const why = expect.stringMatching(`sent no ${missing}.*${advice}`)
    clock.advance(HOUR + 1)
    for (const at of [...browsers, ...browsers])
      expect((await get(at[0])).body.error).toMatchObject({ code: 401, message: why })
    expect(warn.mock.calls).toEqual([[why, { code: 'SCOPED_TOKEN_RENEWAL' }]])
    expect(provider.refreshes).toBe(missing === 'ID token' ? 2 : 0)
  },
)

describe('a logout', () => {
  test('revokes the refresh token and every IAM token that is still valid', async () => {
    const { signIn, provider, clock, sessionToken, worksAtIam, store } = await start()
    const at = await signIn()
    const first = sessionToken(at)
    clock.advance(HOUR - 200)
    await eventually(async () => (await get(at[0]), expect(sessionToken(at)).not.toBe(first)))
    const second = sessionToken(at)
    expect((await at[1].logOut()).status).toBe(303)
    expect([await worksAtIam(first), await worksAtIam(second)]).toEqual([false, false])
    expect(provider.revoked).toEqual([provider.refreshTokens[1]])
    for (const token of [first, second, ...provider.refreshTokens])
      expect(JSON.stringify(store.sessions)).not.toContain(token)
  })

  test.each([
    ['has no revocation endpoint', () => ({ revocation_endpoint: undefined })],
    ['fails to revoke', (issuer) => ({ revocation_endpoint: `${issuer}/missing` })],
  ])('succeeds if the provider %s', async (_case, metadata) => {
    const at = await (await start({}, { metadata })).signIn()
    expect([(await at[0].logOut()).status, await status(at[0])]).toEqual([303, '401 missing_token'])
  })

  test('stays in force when a slow request saves the session again', async () => {
    const { signIn, provider, clock, store, newBrowser } = await start()
    const [at, copy] = [await signIn(), newBrowser()]
    const id = /^s%3A([^.]+)/.exec(at[0].cookies.get('connect.sid'))[1]
    const saved = store.sessions[id]
    copy[0].cookies.set('connect.sid', at[0].cookies.get('connect.sid'))
    await at[0].logOut()
    store.sessions[id] = saved
    expect(await status(copy[1])).toBe('401 invalid_token')
    clock.advance(2 * HOUR)
    expect([await status(copy[1]), provider.refreshes]).toEqual(['401 invalid_token', 0])
  })

  test('during a renewal on the other instance ends the new tokens too', async () => {
    const { signIn, provider, clock, store, world } = await start()
    const at = await signIn()
    provider.beforeRefresh = () => at[1].logOut()
    clock.advance(HOUR + 1)
    world.iam.calls.length = 0
    expect(await status(at[0])).toBe('401 invalid_token')
    expect(provider.revoked).toEqual(provider.refreshTokens)
    expect(world.iam.calls.filter(({ method }) => method === 'DELETE')).toHaveLength(1)
    expect(JSON.stringify(store.sessions)).not.toMatch(/gAAAAA|refreshToken/)
  })
})

test('the refresh token appears in no response, session, trace or event', async () => {
  const trace = captureTrace()
  const { signIn, provider, clock, events, store } = await start()
  const at = await signIn()
  const id = /^s%3A([^.]+)/.exec(at[0].cookies.get('connect.sid'))[1]
  clock.advance(HOUR + 1)
  const seen = [await get(at[0]), await get(at[0], '/who'), store.sessions[id]]
  provider.beforeRefresh = (res) =>
    res
      .status(400)
      .json({ error: 'invalid_grant', error_description: `Bad: ${provider.refreshTokens.at(-1)}` })
  clock.advance(HOUR + 1)
  seen.push(await get(at[0]), await at[0].logOut())
  const everything = JSON.stringify([seen, [...at[0].cookies], trace, events()])
  expect([provider.refreshTokens.length, everything]).toEqual([2, expect.stringContaining('Bad: [cut]')])
  for (const token of provider.refreshTokens) expect(everything).not.toContain(token)
})

test.each([
  [{}, 1],
  [{ useRefreshTokens: true }, 2],
  [{ useRefreshTokens: true, backchannelLogout: true }, 2],
])('with %j, a request reads the store %i times and writes nothing', async (options, reads) => {
  const routes = (app, { iam, sso, world }) =>
    app.get('/twice', iam.requireScope(world.inShop), iam.requireScope(world.inOffice), async (req, res) =>
      res.json(await sso.session(req)),
    )
  const { signIn, store } = await startInstances(options, { routes })
  const at = await signIn()
  jest.spyOn(Date, 'now').mockReturnValue(Date.now())
  const [read, write] = [jest.spyOn(store, 'get'), jest.spyOn(store, 'set')]
  expect((await get(at[1], '/twice')).status).toBe(200)
  expect([read.mock.calls.length, write.mock.calls.length]).toEqual([reads, 0])
})

test.each([
  ['lists it', () => ({ scopes_supported: ['openid', 'offline_access'] }), {}, ' offline_access', 'consent'],
  ['lists no scopes', () => ({}), {}, ' offline_access', 'consent'],
  ['does not list it', () => ({ scopes_supported: ['openid'] }), {}, '', undefined],
  [
    'is Keycloak',
    (issuer) => ({ token_endpoint: `${issuer}/protocol/openid-connect/token` }),
    {},
    '',
    undefined,
  ],
  ['must get no prompt', () => ({}), { authorizationParams: { prompt: '' } }, ' offline_access', undefined],
  ['is not used for renewal', () => ({}), { useRefreshTokens: false }, '', undefined],
])(
  'offline_access is requested or left out as needed, for a provider that %s',
  async (_case, metadata, options, added, prompt) => {
    const { signIn, provider } = await start(options, { metadata })
    await signIn()
    expect([provider.logins[0].scope, provider.logins[0].prompt]).toEqual([
      `openid profile email${added}`,
      prompt,
    ])
  },
)
