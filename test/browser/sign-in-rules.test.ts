// Examples of the five rules in docs/internals/renewal.md, over real sockets and in real time. The simulation in
// test/simulation/ covers the interleavings.

import { requireRole } from 'passport-scoped-token'
import { gate, proxyTo } from '../support/fake-iam'
import { eventually, outcome, sleep, times } from '../support/harness'
import { JSON_ONLY } from './client'
import { breakStore, startInstances } from './instances'

async function start(changes?) {
  const started = await startInstances({ useRefreshTokens: true, backchannelLogout: true }, changes)
  // Loading openid-client and making the provider's key must not count against a short timeoutMs.
  await import('openid-client')
  started.provider.logoutToken()
  return started
}

const get = (browser, path = '/a') => browser.send(path, JSON_ONLY)
const status = async (browser) => outcome(await get(browser))
const HOUR = 3600
const OUT = '401 invalid_token'

async function signInMany({ signIn, provider, world }, count) {
  const browsers = []
  for (let index = 0; index < count; index++) {
    provider.user = world.user(`user-${index}`)
    browsers.push(await signIn())
  }
  return browsers
}

describe('rule 1: the user stays signed in', () => {
  test('if the response to a refresh comes after the request has given up', async () => {
    const { signIn, provider, clock } = await start({ strategy: { timeoutMs: 1500 } })
    const [at, held] = [await signIn(), gate()]
    provider.beforeRefresh = () => held.opened
    clock.advance(HOUR + 1)
    expect((await get(at[0], '/token')).body.error.message).toContain('the identity provider did not respond')
    expect((await get(at[1], '/token')).body.error.message).toContain('another instance of this app')
    held.open()
    await eventually(async () => expect(await status(at[1])).toBe('200'))
    expect(provider.refreshes).toBe(1)
  })

  test('through a deploy, because close() waits for the renewal', async () => {
    const { signIn, provider, clock, sites } = await start()
    const [at, held] = [await signIn(), gate()]
    provider.beforeRefresh = () => held.opened
    clock.advance(HOUR - 200)
    await get(at[0])
    await eventually(() => expect(provider.refreshes).toBe(1))
    const closing = sites[0].iam.close()
    held.open()
    await closing
    clock.advance(300)
    expect([await status(at[1]), provider.refreshes]).toEqual(['200', 1])
  })

  test('if a closed instance still gets a request, which has not passed its router', async () => {
    const { signIn, clock, sites } = await start({ mountAt: '/auth' })
    const at = await signIn()
    await Promise.all(sites.map(({ iam }) => iam.close()))
    clock.advance(HOUR + 1)
    expect(await status(at[0])).toBe('503 iam_unavailable')
  })

  test('if the store is down while the provider responds', async () => {
    const { signIn, provider, clock, store } = await start()
    const at = await signIn()
    provider.beforeRefresh = () => {
      provider.beforeRefresh = () => undefined
      setTimeout(
        breakStore(store, () => true),
        1000,
      )
    }
    for (const browser of at) {
      clock.advance(HOUR + 1)
      expect([await status(browser), provider.reuses]).toEqual(['200', 0])
    }
  })

  test('and a form is handled, if the token expires on its way to the IAM', async () => {
    let onExchange
    const { signIn, clock } = await start({
      authUrl: (url) =>
        proxyTo(url, ({ body }, forward) => (body.includes('scope') && onExchange?.(), forward())),
      strategy: { cache: false },
    })
    const at = await signIn()
    clock.advance(HOUR - 30)
    onExchange = () => ((onExchange = undefined), clock.advance(31))
    expect((await at[0].send('/form', { method: 'POST' })).status).toBe(200)
  })

  test('if the token expires between the strategy and a guard', async () => {
    const routes = (app, { iam, world }) =>
      app.post(
        '/upload',
        iam.requireScope(world.inShop),
        (_req, _res, next) => (clock.advance(HOUR + 1), next()),
        requireRole('member', { failWithError: true }),
      )
    const { signIn, clock } = await start({ routes })
    const at = await signIn()
    expect((await at[0].send('/upload', { method: 'POST' })).status).toBe(503)
    expect(await status(at[0])).toBe('200')
  })

  test('if a refresh gets no response, whose token is sent again only when the IAM token expires', async () => {
    const { signIn, provider, clock } = await start()
    const at = await signIn()
    provider.beforeRefresh = (res) => res.sendStatus(504)
    clock.advance(HOUR - 250)
    await get(at[0])
    await eventually(() => expect(provider.refreshes).toBe(1))
    provider.beforeRefresh = () => undefined
    for (let round = 0; round < 4; round++) {
      clock.advance(50)
      expect(await status(at[round % 2])).toBe('200')
      await sleep(200)
    }
    expect(provider.refreshes).toBe(1)
    clock.advance(60)
    expect([await status(at[1]), provider.refreshes]).toEqual(['200', 2])
  })

  test.each([
    ['have logged out', true, 0],
    ['the store has dropped', false, 120],
  ])('beside 499 sign-ins that %s', async (_case, hasLoggedOut, seconds) => {
    const { signIn, store, clock } = await start()
    const [live, other] = [await signIn(), await signIn()]
    await other[0].logOut()
    const [id, text] = Object.entries(store.sessions).find(([, it]) => it.includes('"entries"'))
    const list = JSON.parse(text)
    const ended = list.entries[1]
    list.entries.push(...times(498, (index) => (hasLoggedOut ? ended : { ...ended, recordId: `${index}` })))
    store.sessions[id] = JSON.stringify(list)
    clock.advance(seconds)
    await signIn()
    expect([await status(live[0]), JSON.parse(store.sessions[id]).entries.length]).toEqual(['200', 2])
  })
})

describe('rule 3', () => {
  test('the sign-in ends if the IAM maps the renewed ID token to another user', async () => {
    const { signIn, provider, clock, world } = await start()
    const { id } = (await get((await signIn())[0])).body
    provider.claims = { sub: id }
    const at = await signIn()
    provider.user.name = 'mallory'
    clock.advance(HOUR + 1)
    world.iam.calls.length = 0
    expect((await get(at[0])).body.error.message).toContain('mapped the renewed ID token to another user')
    expect([await status(at[1]), world.iam.calls.filter(({ method }) => method === 'DELETE').length]).toEqual(
      [OUT, 1],
    )
  })

  test.each([
    ['is admitted', 200, () => undefined],
    [
      'is refused',
      401,
      (provider) => (provider.beforeRefresh = (res) => res.status(400).json({ error: 'invalid_grant' })),
    ],
  ])(
    'an upload that reaches the guard late and %s keeps what others have saved',
    async (_case, expected, prepare) => {
      const [entered, held] = [gate(), gate()]
      const routes = (app, { iam, world }) =>
        app.post(
          '/upload',
          (_req, _res, next) => (entered.open(), held.opened.then(() => next())),
          iam.requireScope(world.inShop, { failWithError: true }),
          (_req, res) => res.end(),
        )
      const { signIn, provider, clock } = await start({ routes })
      const at = await signIn()
      const upload = at[0].send('/upload', { method: 'POST' })
      await entered.opened
      prepare(provider)
      clock.advance(HOUR + 1)
      await get(at[1])
      await at[1].send('/note?text=kept', { method: 'POST' })
      held.open()
      expect([(await upload).status, (await get(at[1], '/note')).body.note]).toEqual([expected, 'kept'])
    },
  )
})

describe('rule 4: a request is served', () => {
  test.each([1, 2, 3, 4, 5, 6, 7, 8])('after read %i of its renewal has failed', async (failing) => {
    const { signIn, provider, clock, store } = await start({ strategy: { timeoutMs: 3000 } })
    const at = await signIn()
    clock.advance(HOUR + 1)
    // The first five reads are the request's own: the session, the record and the upkeep.
    let reads = -5
    breakStore(store, (method) => method === 'get' && ++reads === failing)
    expect([await status(at[0]), provider.refreshes]).toEqual(['200', 1])
  })

  test('although the write of the new token into the session never ends', async () => {
    const { signIn, clock, store } = await start()
    const at = await signIn()
    const set = store.set.bind(store)
    store.set = (id, record, done) => record.scopedToken ?? set(id, record, done)
    clock.advance(HOUR + 1)
    expect(await status(at[0])).toBe('200')
  })

  test('by a store that fails the second of two simultaneous first writes', async () => {
    const { signIn, provider, clock, store } = await start()
    const set = store.set.bind(store)
    store.set = async (id, record, done) => {
      const isNew = !store.sessions[id]
      await sleep(15)
      if (isNew && store.sessions[id]) done(new Error('Unique constraint failed'))
      else set(id, record, done)
    }
    const [at] = await Promise.all([signIn(), signIn()])
    clock.advance(HOUR + 1)
    expect([await Promise.all(at.map(status)), provider.refreshes]).toEqual([['200', '200'], 1])
  })

  test('or its error names the store, if only that has failed', async () => {
    const { signIn, provider, clock, store } = await start({ strategy: { timeoutMs: 1000 } })
    const at = await signIn()
    clock.advance(HOUR + 1)
    breakStore(store, (method) => method === 'set')
    const { error } = (await get(at[0], '/token')).body
    expect([error.code, error.message, provider.refreshes]).toEqual([
      503,
      expect.stringContaining('session store'),
      0,
    ])
  })
})

describe('rule 5', () => {
  test('while the IAM is down, a sign-in spends one refresh token for as long as its ID token lasts', async () => {
    const { signIn, provider, clock, world } = await start()
    const at = await signIn()
    clock.advance(HOUR + 1)
    world.iam.setOutage('down')
    for (let round = 0; round < 4; round++) {
      expect(await status(at[round % 2])).toBe('503 iam_unavailable')
      clock.advance(2)
    }
    expect(provider.refreshes).toBe(1)
    world.iam.setOutage(null)
    clock.advance(HOUR)
    expect([await status(at[0]), provider.refreshes]).toEqual(['200', 2])
  })

  test("an instance obeys the provider's Retry-After for all of its users", async () => {
    const started = await start()
    const { provider, clock } = started
    const browsers = await signInMany(started, 3)
    provider.beforeRefresh = (res) => res.status(429).set('Retry-After', '300').end()
    clock.advance(HOUR + 1)
    for (const at of [...browsers, ...browsers]) {
      expect(Number((await get(at[0], '/token')).headers['retry-after'])).toBeGreaterThan(100)
      clock.advance(10)
    }
    expect([await status(browsers[0][1]), provider.refreshes]).toEqual(['503 iam_unavailable', 1])
    provider.beforeRefresh = () => undefined
    clock.advance(300)
    expect(await status(browsers[2][0])).toBe('200')
  })

  test('a provider that is down gets one refresh a second, and all users are served soon after it is back', async () => {
    const started = await start()
    const { provider } = started
    const browsers = (await signInMany(started, 12)).map(([first]) => first)
    provider.beforeRefresh = (res) => res.sendStatus(503)
    started.clock.advance(HOUR + 1)
    // The clocks stand still, so that the count does not depend on the speed of this machine.
    const now = jest.spyOn(Date, 'now').mockReturnValue(Date.now())
    jest.spyOn(performance, 'now').mockReturnValue(performance.now())
    for (const expected of [5, 6]) {
      for (const browser of browsers) expect(await status(browser)).toBe('503 iam_unavailable')
      expect(provider.refreshes).toBe(expected)
      now.mockReturnValue(Date.now() + 1001)
    }
    provider.beforeRefresh = () => undefined
    for (const browser of browsers) expect(await status(browser)).toBe('200')
  })

  test('one refresh token that the provider fails on holds up nobody else', async () => {
    const started = await start()
    const { provider, clock } = started
    const [[broken], [good]] = await signInMany(started, 2)
    provider.beforeRefresh = (res) =>
      res.req.body.refresh_token === provider.refreshTokens[0] && res.sendStatus(500)
    clock.advance(HOUR)
    for (let round = 0; round < 7; round++) {
      clock.advance(2)
      expect(await status(broken)).toBe('503 iam_unavailable')
    }
    expect(await status(good)).toBe('200')
  })

  test('a renewal that waits for the store does not keep a logout from reaching the provider', async () => {
    const { signIn, provider, clock, store } = await start({ strategy: { maxConcurrentCalls: 1 } })
    const [renewed, leaving] = [await signIn(), await signIn()]
    const repair = breakStore(store, (_method, _id, record) => record.current)
    clock.advance(HOUR + 1)
    const waiting = status(renewed[0])
    await eventually(() => expect(provider.refreshTokens).toHaveLength(3))
    await leaving[0].logOut()
    const revoked = [...provider.revoked]
    repair()
    expect([revoked, await waiting]).toEqual([[provider.refreshTokens[1]], '200'])
  })

  test('no more than maxConcurrentCalls refreshes are open at once', async () => {
    const started = await start({ strategy: { maxConcurrentCalls: 2 } })
    const browsers = await signInMany(started, 6)
    let [open, most] = [0, 0]
    started.provider.beforeRefresh = async () => {
      most = Math.max(most, ++open)
      await sleep(300)
      open--
    }
    started.clock.advance(HOUR + 1)
    expect(await Promise.all(browsers.map(([first]) => status(first)))).toEqual(times(6, () => '200'))
    expect(most).toBeLessThanOrEqual(2)
  })
})
