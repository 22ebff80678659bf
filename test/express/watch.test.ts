import { AsyncLocalStorage } from 'node:async_hooks'
import { mockAuth } from 'passport-scoped-token/testing'
import { fromHeader } from 'passport-scoped-token'
import { startInstances } from '../browser/instances'
import { startSite } from '../browser/site'
import { proxyTo, refusal } from '../support/fake-iam'
import { eventually, movableClock, serve, startWorld } from '../support/harness'
import { openStream, serveStream, streamWith, twoChecks } from '../support/streams'

const HOUR = 3600

describe('a stream with a token in a header', () => {
  let world
  beforeEach(async () => {
    world = await startWorld()
  })

  async function start(options?, verify?, routeOptions?) {
    const iam = world.auth({ allowedDomains: 'any', ...options }, verify)
    const [open, token] = [await serveStream(iam, world.inShop, routeOptions), world.token()]
    const stream = await open(token)
    const invalidate = async () =>
      iam.invalidateUser(
        (await world.auth().exchange(world.token(), { project: { id: world.office.id } })).user.id,
      )
    return { iam, open, token, stream, invalidate }
  }

  test("costs no IAM call, event or call of verify, and ends at its own user's logout only", async () => {
    const [onEvent, verify] = [jest.fn(), jest.fn(() => true)]
    const { iam, open, token, stream } = await start({ onEvent }, verify)
    const [bob, secondSignIn] = [await open(world.token('bob')), await open(world.token())]
    const counts = () => [world.iam.calls.length, onEvent.mock.calls.length, verify.mock.calls.length]
    const before = counts()
    await twoChecks()
    expect([stream.isOpen, counts()]).toEqual([true, before])

    await iam.revoke(token)
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
    await twoChecks()
    expect([bob.isOpen, secondSignIn.isOpen]).toEqual([true, true])
    expect(onEvent.mock.calls.filter(([{ type }]) => type === 'verdict')).toHaveLength(3)
  })

  test.each([null, 'down', 'hang'])('ends when the token expires, with the outage %s', async (outage) => {
    const clock = movableClock()
    // A check that hangs would outlast the test.
    const { stream } = await start({ timeoutMs: 60_000 })
    world.iam.setOutage(outage)
    clock.advance(HOUR)
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test('ends at a logout while a check is waiting for the app', async () => {
    let isStuck = false
    const tokenFrom = (req) => (isStuck ? new Promise(() => undefined) : fromHeader()(req))
    const { iam, token, stream } = await start({ tokenFrom })
    isStuck = true
    await twoChecks()
    await iam.revoke(token)
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test('ends with its ID token, but outlasts the unscoped token behind it', async () => {
    const clock = movableClock()
    const { open } = await start({ idTokens: [world.iam.issuer], cache: { ttlSeconds: HOUR } })
    const lasting = (seconds) =>
      world.iam.mintIdToken(world.user(), { exp: Math.floor(Date.now() / 1000) + seconds })
    const [short, long] = [await open(lasting(60)), await open(lasting(5 * HOUR))]
    clock.advance(60)
    expect(await short.ended()).toBe('ScopedTokenError invalid_token')
    clock.advance(HOUR)
    await twoChecks()
    expect(long.isOpen).toBe(true)
  })

  test('ends when its service token logs out', async () => {
    const { iam, open } = await start({ serviceTokens: { allowedDomains: ['default'] } })
    const service = world.iam.mintServiceToken()
    const stream = await open(world.token('bob'), { 'X-Service-Token': service })
    await iam.revoke(service)
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test.each([
    ['the scope', [], 'scope_denied'],
    ['a role', ['reader'], 'missing_role'],
  ])('ends when the cache entry runs out and the user has lost %s', async (_, roles, reason) => {
    const clock = movableClock()
    const { stream } = await start()
    world.iam.grant(world.staff, world.shop, roles)
    clock.advance(301)
    expect(await stream.ended()).toBe(`ScopedTokenError ${reason}`)
  })

  test('ends if the IAM fails on its token alone, as Keystone does after a group is deleted', async () => {
    const broken = []
    const proxy = await proxyTo(world.iam.url, (call, forward) =>
      broken.some((token) => call.body.includes(token)) ? refusal(500) : forward(),
    )
    const { token, stream, invalidate } = await start({ authUrl: proxy.url })
    broken.push(token)
    await invalidate()
    expect(await stream.ended()).toBe('ScopedTokenError iam_unavailable')
  })

  test("ends if tokenFrom now finds another user's token", async () => {
    let replacement
    const { stream } = await start({ tokenFrom: (req) => replacement ?? fromHeader()(req) })
    replacement = world.token()
    await twoChecks()
    expect(stream.isOpen).toBe(true)
    replacement = world.token('bob')
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test('stays open after one new exchange if the user has gained a role', async () => {
    const { stream, invalidate } = await start()
    world.iam.grant(world.staff, world.shop, ['admin'])
    await invalidate()
    world.iam.calls.length = 0
    await eventually(() => expect(world.iam.calls).toHaveLength(1))
    await twoChecks()
    expect([stream.isOpen, world.iam.calls.length]).toEqual([true, 1])
  })

  test.each([
    ['returns false', () => false],
    ['throws a 403', () => Promise.reject(Object.assign(new Error('Banned'), { status: 403 }))],
  ])('ends after invalidateUser if verify now %s', async (_, ban) => {
    const verify = jest.fn(() => true)
    const { stream, invalidate } = await start({}, verify)
    verify.mockImplementation(ban)
    await invalidate()
    expect(await stream.ended()).toBe('ScopedTokenError forbidden')
  })

  test("stays open while verify's database is down, and pauses its checks", async () => {
    const verify = jest.fn(() => true)
    const { stream, invalidate } = await start({}, verify)
    verify.mockImplementation(() => Promise.reject(new Error('The database is down')))
    await invalidate()
    await eventually(() => expect(verify).toHaveBeenCalledTimes(2))
    await twoChecks()
    expect([stream.isOpen, verify.mock.calls.length]).toEqual([true, 2])
  })

  test('outlasts an outage that gives new requests 503, and is checked again after it', async () => {
    const clock = movableClock()
    const { iam, token, stream } = await start()
    world.iam.setOutage('down')
    clock.advance(HOUR / 2)
    await twoChecks()
    await expect(iam.exchange(token, world.inShop)).rejects.toMatchObject({ status: 503 })
    expect(stream.isOpen).toBe(true)
    world.iam.grant(world.staff, world.shop, [])
    world.iam.setOutage(null)
    expect(await stream.ended()).toBe('ScopedTokenError scope_denied')
  })

  test('with maxAgeSeconds: 0 does not ask the IAM at every check, and still ends at a logout', async () => {
    const { iam, token, stream } = await start({}, undefined, { maxAgeSeconds: 0 })
    await eventually(() => expect(world.iam.calls).toHaveLength(2))
    await twoChecks()
    expect(world.iam.calls).toHaveLength(2)
    await iam.revoke(token)
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test('is no longer checked once its client has gone, or its response has ended', async () => {
    const [tokenFrom, signals] = [jest.fn(fromHeader()), []]
    const { iam, token, stream } = await start({ tokenFrom })
    const get = await serve((app) =>
      app.use(iam.requireScope(world.inShop), (req, res) => res.json(signals.push(iam.watch(req)))),
    )
    // `fetch` keeps its connection open, so only the response shows the end.
    await (await fetch(get.origin, { headers: { 'X-Auth-Token': token } })).text()
    stream.close()
    await twoChecks()
    tokenFrom.mockClear()
    await iam.revoke(token)
    await twoChecks()
    expect([tokenFrom.mock.calls.length, signals[0].aborted]).toEqual([0, false])
  })

  test('ends on close, and so does one that begins later', async () => {
    const { iam, token, stream } = await start()
    const closeFirst = (_req, _res, next) => iam.close().then(next)
    const get = await serve((app) => app.use(iam.requireScope(world.inShop), closeFirst, streamWith(iam)))
    const late = await openStream(get.origin, { 'X-Auth-Token': token })
    expect([await stream.ended(), await late.ended()]).toEqual(
      Array(2).fill('ScopedTokenError iam_unavailable'),
    )
  })

  describe('chooses its scope:', () => {
    async function openAfter(admit, scope?) {
      const iam = world.auth({ allowedDomains: 'any' })
      const first = (req, _res, next) => Promise.resolve(admit(iam, req)).then(() => next(), next)
      const { origin } = await serve((app) =>
        app.use(
          first,
          streamWith(iam, () => scope),
        ),
      )
      return { iam, stream: await openStream(origin, { 'X-Auth-Token': world.token() }) }
    }
    const byMiddleware = (iam, req, scope) =>
      new Promise((next) => iam.requireScope(scope)(req, req.res, next))

    test.each(
      [
        [
          'that of authorize',
          (iam, req) => iam.authorize(req, world.inShop).then(() => iam.authorize(req, world.inShop)),
        ],
        [
          'that of the middleware, whatever authorize admits before and after it',
          async (iam, req) => {
            await iam.authorize(req, world.inOffice)
            await byMiddleware(iam, req, world.inShop)
            await iam.authorize(req, world.inOffice)
          },
        ],
        [
          "that of its own strategy, after another cloud's",
          (iam, req) =>
            byMiddleware(iam, req, world.inShop).then(() => byMiddleware(world.auth(), req, world.inOffice)),
        ],
        [
          'the one that it is given',
          (iam, req) => byMiddleware(iam, req, world.inOffice),
          () => world.inShop,
        ],
      ].map(([name, admit, scope = null]) => [name, admit, scope]),
    )('%s', async (_, admit, scope) => {
      const clock = movableClock()
      const { stream } = await openAfter(admit, scope?.())
      await twoChecks()
      expect(stream.isOpen).toBe(true)
      world.iam.grant(world.staff, world.shop, [])
      clock.advance(301)
      expect(await stream.ended()).toBe('ScopedTokenError scope_denied')
    })

    test.each([
      ['no admission', () => undefined],
      ["another strategy's admission", (_iam, req) => byMiddleware(world.auth(), req, world.inShop)],
      [
        'several scopes',
        (iam, req) => Promise.all([world.inShop, world.inOffice].map((it) => iam.authorize(req, it))),
      ],
    ])('with %s, it asks for one', async (_, admit) => {
      expect(await (await openAfter(admit)).stream.ended()).toContain('the scope of watch must be given')
    })

    test('one that it cannot confirm ends it', async () => {
      const reasonFor = async (scope) => (await openAfter(() => undefined, scope)).stream.ended()
      expect(await reasonFor(world.inBilling)).toBe('ScopedTokenError scope_denied')
      expect(await reasonFor(() => JSON.parse('{'))).toBe('ScopedTokenError iam_unavailable')
      expect(await reasonFor({ project: {} })).toBe('ScopedTokenError invalid_scope')
      world.iam.setOutage('down')
      expect(await reasonFor(world.inShop)).toBe('ScopedTokenError iam_unavailable')
    })
  })

  test("runs the app's functions in the async context of its own request", async () => {
    const [context, seen] = [new AsyncLocalStorage(), []]
    const tokenFrom = (req) => (seen.push(context.getStore() === req), fromHeader()(req))
    const iam = world.auth({ tokenFrom })
    const enter = (req, _res, next) => context.run(req, next)
    const { origin } = await serve((app) => app.use(enter, iam.requireScope(world.inShop), streamWith(iam)))
    for (const name of ['alice', 'bob']) await openStream(origin, { 'X-Auth-Token': world.token(name) })
    await eventually(() => expect(seen.length).toBeGreaterThanOrEqual(6))
    expect(seen).not.toContain(false)
  })

  test('stays open after mockAuth', async () => {
    const { origin } = await serve((app) => app.use(mockAuth(), streamWith(world.auth())))
    const stream = await openStream(origin, {})
    await twoChecks()
    expect([stream.status, stream.isOpen, world.iam.calls]).toEqual([200, true, []])
  })
})

describe("a browser sign-in's stream", () => {
  const routes = (app, { iam, world }) => app.get('/stream', iam.requireScope(world.inShop), streamWith(iam))
  const open = ({ backend }, { cookies }) =>
    openStream(`${backend}/stream`, {
      cookie: [...cookies].map((pair) => pair.join('=')).join('; '),
      'x-forwarded-proto': 'https',
    })

  test.each(['webSso', 'oidcSignIn'])('ends at a logout through %s', async (kind) => {
    const site = await startSite(kind, { routes })
    await site.browser.signInAt('/a')
    const stream = await open(site, site.browser)
    await site.browser.logOut()
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test('outlasts its first token by a renewal, and ends at a logout on another instance', async () => {
    const { signIn, sites, clock, provider } = await startInstances({ useRefreshTokens: true }, { routes })
    const at = await signIn()
    const stream = await open(sites[0], at[0])
    clock.advance(HOUR - 100)
    await eventually(() => expect(provider.refreshes).toBe(1))
    await twoChecks()
    await twoChecks()
    clock.advance(200)
    await twoChecks()
    expect([stream.isOpen, provider.refreshes]).toEqual([true, 1])
    await at[1].logOut()
    expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
  })

  test('outlasts an outage of the session store, but not a lost scope during it', async () => {
    const { signIn, sites, clock, store, world } = await startInstances(
      { useRefreshTokens: true },
      { routes },
    )
    const stream = await open(sites[0], (await signIn())[0])
    store.get = jest.fn((_id, done) => done(new Error('The store is down')))
    await eventually(() => expect(store.get).toHaveBeenCalled())
    await twoChecks()
    expect(stream.isOpen).toBe(true)
    world.iam.grant(world.staff, world.shop, [])
    clock.advance(301)
    expect(await stream.ended()).toBe('ScopedTokenError scope_denied')
  })
})
