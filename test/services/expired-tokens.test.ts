import { requireRole } from 'passport-scoped-token'
import { createPolicy } from 'passport-scoped-token/policy'
import { withoutDelete } from '../support/fake-iam'
import { movableClock, outcome, strategy, times } from '../support/harness'
import { REFUSED, serviceRoute, startServiceApp } from './app'

// With this, no entry ages out during a test, so only the token's expiry can end one.
const LONG_CACHE = { ttlSeconds: 3600 }

describe('an expired user token with a service token', () => {
  test.each([
    [undefined, 1740, '200'],
    [undefined, 1801, REFUSED],
    [120, 60, '200'],
    [120, 121, REFUSED],
    [172_800, 172_000, '200'],
    [0, 1, REFUSED],
  ])('with allowExpiredSeconds %s, %i seconds after its expiry, gets %s', async (limit, age, expected) => {
    const { outcomeOf, userToken, nova } = await startServiceApp({
      serviceTokens: { allowExpiredSeconds: limit },
    })
    expect(await outcomeOf(userToken(-age), nova)).toBe(expected)
  })

  test('is cached, but no longer than allowExpiredSeconds allows', async () => {
    const clock = movableClock()
    const { iam, outcomeOf, userToken, nova } = await startServiceApp({ cache: LONG_CACHE })
    const token = userToken(-60)
    expect(await outcomeOf(token, nova)).toBe('200')
    iam.calls.length = 0
    clock.advance(1600)
    expect([await outcomeOf(token, nova), iam.calls]).toEqual(['200', []])
    clock.advance(141)
    expect(await outcomeOf(token, nova)).toBe(REFUSED)
  })

  test('is refused on a route that exchanges it, even if the exchange was cached', async () => {
    const clock = movableClock()
    const app = await startServiceApp({ cache: LONG_CACHE })
    const { auth, nova, inShop } = app
    const token = app.userToken(60)
    const routes = [
      app,
      await serviceRoute(auth.requireScope(inShop)),
      await serviceRoute(auth.requireScope(() => inShop)),
    ]
    const outcomes = () => Promise.all(routes.map((it) => it.outcomeOf(token, nova)))
    expect(await outcomes()).toEqual(['200', '200', '200'])
    clock.advance(61)
    expect(await outcomes()).toEqual(['200', REFUSED, REFUSED])
  })

  test('is not paced when a service resumes 150 jobs at once', async () => {
    const { outcomeOf, userToken, nova } = await startServiceApp({ timeoutMs: 30_000 })
    const tokens = times(150, () => userToken(-60))
    // While the clock stands still, a paced client gets one turn, and its other calls time out in the queue.
    jest.spyOn(performance, 'now').mockReturnValue(performance.now())
    expect(new Set(await Promise.all(tokens.map((token) => outcomeOf(token, nova))))).toEqual(
      new Set(['200']),
    )
  })

  test('is paced if the IAM refuses it with the service token too', async () => {
    const { outcomeOf, nova } = await startServiceApp({ timeoutMs: 3000 })
    for (let index = 0; index < 20; index++) expect(await outcomeOf(`invalid${index}`, nova)).toBe(REFUSED)
    jest.spyOn(performance, 'now').mockReturnValue(performance.now())
    expect([await outcomeOf('first', nova), await outcomeOf('second', nova)]).toEqual([
      REFUSED,
      '503 iam_unavailable',
    ])
  })

  test('is refused if the IAM has revoked it', async () => {
    const { iam, outcomeOf, userToken, nova } = await startServiceApp()
    const token = userToken(-60)
    iam.revoke(token)
    expect(await outcomeOf(token, nova)).toBe(REFUSED)
  })

  test('loses its cache entry once any route finds that the IAM has revoked it', async () => {
    const { iam, auth, outcomeOf, userToken, nova } = await startServiceApp()
    const strict = await serviceRoute(auth.requireScope('from-token', { maxAgeSeconds: 0 }))
    const token = userToken(-60)
    expect(await outcomeOf(token, nova)).toBe('200')
    iam.revoke(token)
    expect([await strict.outcomeOf(token, nova), await outcomeOf(token, nova)]).toEqual([REFUSED, REFUSED])
  })

  test('is refused, with advice, if the IAM does not let the service validate it', async () => {
    const { iam, send, outcomeOf, userToken } = await startServiceApp({
      serviceTokens: { roles: ['backup'] },
    })
    const backup = iam.mintServiceToken({ roles: ['backup'] })
    const response = await send(userToken(-60), backup)
    expect([outcome(response), response.body.error.message]).toEqual([
      REFUSED,
      expect.stringContaining('give the service account the role service'),
    ])
    expect(await outcomeOf(userToken(), backup)).toBe('200')
  })

  test('is refused with an invalid service token, even if it is cached with a valid one', async () => {
    const { iam, outcomeOf, userToken, nova, acme } = await startServiceApp()
    const token = userToken(-60)
    expect(await outcomeOf(token, nova)).toBe('200')
    expect(await outcomeOf(token, 'invalid')).toBe(REFUSED)
    expect(await outcomeOf(token, iam.mintServiceToken({ domain: acme }))).toBe(REFUSED)
  })
})

describe('guards and policies', () => {
  const policy = createPolicy({ backup: 'role:member and service_roles:service' })

  test.each([
    ['is the normalized user', undefined],
    ['is a copy that verify made', (user) => ({ ...user })],
    ['has its expiry as a Date', (user) => ({ ...user, expires_at: new Date(user.expires_at) })],
  ])('accept an expired user who %s', async (_, verify) => {
    const { iam, settings, userToken, nova } = await startServiceApp()
    const { send } = await serviceRoute(
      strategy({ authUrl: iam.url, ...settings }, verify).requireScope('from-token'),
      requireRole('member'),
      policy.require('backup'),
      (req, res) => res.json({ expires_at: req.user.expires_at, token: req.authInfo.token }),
    )
    const token = userToken(-60)
    const { status, body } = await send(token, nova)
    expect([status, body.token]).toEqual([200, token])
    expect(Date.parse(body.expires_at)).toBeLessThan(Date.now())
  })

  test('refuse the user if allowExpiredSeconds runs out during the request', async () => {
    const clock = movableClock()
    const { auth, userToken, nova } = await startServiceApp()
    const slowStep = (_req, _res, next) => (clock.advance(1800), next())
    const { outcomeOf } = await serviceRoute(auth.requireScope('from-token'), slowStep, requireRole('member'))
    expect(await outcomeOf(userToken(-60), nova)).toBe(REFUSED)
  })

  test('refuse another expired user whom the app puts on the request', async () => {
    const { auth, userToken, nova } = await startServiceApp()
    const replaceUser = (req, _res, next) => {
      req.user = { roles: ['member'], expires_at: new Date(Date.now() - 1000).toISOString() }
      next()
    }
    const { outcomeOf } = await serviceRoute(
      auth.requireScope('from-token'),
      replaceUser,
      requireRole('member'),
    )
    expect(await outcomeOf(userToken(-60), nova)).toBe(REFUSED)
  })
})

describe('an expired user token without a service token', () => {
  test.each([
    ['a cache', LONG_CACHE],
    ['no cache', false],
    ['a cache that serves stale entries', { ...LONG_CACHE, staleSeconds: 600 }],
  ])('is refused with %s, before and after the token is admitted with one', async (_, cache) => {
    const clock = movableClock()
    const { outcomeOf, userToken, nova } = await startServiceApp({ cache })
    const [seen, unseen] = [userToken(60), userToken(60)]
    expect([await outcomeOf(seen, nova), await outcomeOf(seen)]).toEqual(['200', '200'])
    clock.advance(61)
    for (const token of [seen, unseen]) {
      const outcomes = []
      for (const serviceToken of [undefined, nova, undefined, nova])
        outcomes.push(await outcomeOf(token, serviceToken))
      expect(outcomes).toEqual([REFUSED, '200', REFUSED, '200'])
    }
  })

  test('does not share the result of a simultaneous request that has one', async () => {
    const { outcomeOf, userToken, nova } = await startServiceApp()
    await outcomeOf(userToken(), nova)
    const token = userToken(-60)
    const outcomes = [nova, undefined, nova, undefined].map((it) => outcomeOf(token, it))
    expect(await Promise.all(outcomes)).toEqual(['200', REFUSED, '200', REFUSED])
  })

  test('is not admitted from a stale entry while the IAM is down', async () => {
    const clock = movableClock()
    const { iam, outcomeOf, userToken, nova } = await startServiceApp({
      cache: { ttlSeconds: 60, staleSeconds: 600 },
    })
    const token = userToken(-60)
    await outcomeOf(token, nova)
    clock.advance(61)
    iam.setOutage('down')
    expect([await outcomeOf(token, nova), await outcomeOf(token)]).toEqual(['200', '503 iam_unavailable'])
  })

  test("does not invalidate the service's cache entry", async () => {
    const { iam, outcomeOf, userToken, nova } = await startServiceApp()
    const token = userToken(-60)
    expect([await outcomeOf(token, nova), await outcomeOf(token)]).toEqual(['200', REFUSED])
    iam.calls.length = 0
    expect([await outcomeOf(token, nova), iam.calls]).toEqual(['200', []])
  })
})

describe('a token that has logged out', () => {
  test.each([
    ['before it expired, when it was cached', 60, true],
    ['before it expired, when it was not cached', 60, false],
    ['after it expired, when it was cached', -60, true],
    ['after it expired, when it was not cached', -60, false],
  ])('%s stays refused for the whole of allowExpiredSeconds', async (_, lifetime, isCached) => {
    const clock = movableClock()
    const { iam, settings, userToken, nova } = await startServiceApp({ cache: LONG_CACHE })
    // This IAM cannot revoke, so only the denylist keeps the token out.
    const auth = strategy({ authUrl: (await withoutDelete(iam.url)).url, ...settings })
    const { outcomeOf } = await serviceRoute(auth.requireScope('from-token'))
    const [token, other] = [userToken(lifetime), userToken(lifetime)]
    if (isCached) await outcomeOf(token, nova)
    await auth.revoke(token)

    // The second round is 60 seconds before the end of the 1,800 seconds.
    for (const seconds of [0, lifetime + 1740]) {
      clock.advance(seconds)
      const outcomes = [token, `${token}==`, other].map((it) => outcomeOf(it, nova))
      expect(await Promise.all(outcomes)).toEqual([REFUSED, REFUSED, '200'])
    }
  })
})
