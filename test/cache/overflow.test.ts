// The lists are filled directly, because doing so through the strategy would take 100,000 logouts.
// test/integration/redis-limits.test.ts fills them through Redis.
import { STATE } from '../../lib/express/state'
import { movableClock, result, startWorld, times } from '../support/harness'

const HOUR_MS = 3_600_000
let world, iam, auth, overflows, now
beforeEach(async () => {
  world = await startWorld()
  ;[iam, overflows, now] = [world.iam, [], Math.floor(Date.now() / 1000)]
  const onEvent = (event) => event.type === 'list_full' && overflows.push(event.list)
  auth = world.auth({ idTokens: [iam.issuer], onEvent })
})

const ask = (token) => result(auth.exchange(token, world.inShop))
const idToken = (claims) => iam.mintIdToken(world.user(), claims)
const invalidate = (invalidation) => auth[STATE].cache.invalidateLocally({ tags: [], ...invalidation })

describe('a full list of invalidations', () => {
  const fill = () => invalidate({ tags: times(50_000, (index) => `tag-${index}`) })

  test('admits nobody from an entry whose invalidation it forgot, and sends list_full once', async () => {
    const token = world.token()
    await ask(token)
    iam.revoke(token)
    await auth.revoke(world.token())
    fill()
    expect([await ask(token), overflows]).toEqual(['invalid_token', ['invalidations']])
  })

  test('caches newer entries as usual', async () => {
    const token = world.token()
    await auth.revoke(world.token())
    fill()
    await Promise.all([await ask(token), ask(token)])
    expect(auth.stats().cacheHits).toBe(1)
  })
})

describe('a full denylist', () => {
  /** Adds 100,000 denials of tokens that were issued five seconds ago. */
  function fill(kind, expiresAt = Date.now() + HOUR_MS) {
    const issuedAt = kind === 'id-token' ? (now - 5) * 1000 : 0
    invalidate({
      denials: times(100_000, (index) => ({ hash: `${kind}-${index}`, kind, issuedAt, expiresAt })),
    })
  }

  test('makes room by dropping expired denials, and then forgets nothing', async () => {
    const [clock, asOld] = [movableClock(), idToken({ iat: now - 8, exp: now + 600 })]
    const loggedOut = idToken({ iat: now - 10, exp: now + 600 })
    fill('id-token', Date.now() + 60_000)
    clock.advance(61)
    await auth.revoke(loggedOut)
    expect([await ask(loggedOut), await ask(asOld), overflows]).toEqual(['invalid_token', 'ok', []])
  })

  test('refuses every ID token as old as one that it forgot, admits newer ones, and sends list_full once', async () => {
    const exp = now + 600
    const loggedOut = idToken({ iat: now - 10, exp })
    await auth.revoke(loggedOut)
    fill('id-token', exp * 1000)
    const asOld = idToken({ iat: now - 8, exp })
    const newer = [idToken({ iat: now, exp }), idToken({ iat: now - 8, exp: exp + 1 })]
    const results = await Promise.all([loggedOut, asOld, ...newer].map(ask))
    expect([results, overflows]).toEqual([['invalid_token', 'invalid_token', 'ok', 'ok'], ['denylist']])
  })

  test.each([
    ['in milliseconds', () => Date.now()],
    ['a year ahead', () => now + 31_536_000],
    ['missing', () => undefined],
  ])('keeps out an ID token whose iat is %s, and admits those issued later', async (_how, iat) => {
    const loggedOut = idToken({ iat: iat(), exp: now + 600 })
    await auth.revoke(loggedOut)
    fill('id-token')
    const later = [idToken({ iat: now }), idToken({ iat: iat(), exp: now + 601 })]
    expect(await Promise.all([loggedOut, ...later].map(ask))).toEqual(['invalid_token', 'ok', 'ok'])
  })

  test("admits one issuer's ID tokens, although it forgot another's that have iat in milliseconds", async () => {
    const denial = { kind: 'id-token', issuedAt: Date.now() * 1000, expiresAt: Date.now() + 24 * HOUR_MS }
    invalidate({ denials: times(100_001, (index) => ({ ...denial, hash: `other-${index}` })) })
    expect([await ask(idToken()), overflows]).toEqual(['ok', ['denylist']])
  })

  test('makes room from expired denials first, which affects nobody', async () => {
    const clock = movableClock()
    fill('id-token', Date.now() + 1000)
    clock.advance(2)
    await auth.revoke(world.token())
    expect([await ask(idToken({ iat: now - 10 })), overflows]).toEqual(['ok', []])
  })

  test.each([
    ['unconfirmed', () => world.token()],
    ['iam-token', () => idToken({ iat: now - 10 })],
  ])(
    'forgets denials of the kind %s before more important ones, and refuses nobody else',
    async (kind, mint) => {
      const loggedOut = mint()
      await auth.revoke(loggedOut)
      fill(kind)
      iam.calls.length = 0
      expect([await ask(loggedOut), iam.calls]).toEqual(['invalid_token', []])
      expect(await ask(idToken({ iat: now - 20 }))).toBe('ok')
    },
  )

  test('keeps a denial that is received again with an earlier expiry, or as unconfirmed', async () => {
    const token = world.token()
    await auth.revoke(token)
    const [denial] = auth[STATE].cache.denylist
    invalidate({
      denials: [
        { ...denial, expiresAt: Date.now() + 1000 },
        { ...denial, kind: 'unconfirmed' },
      ],
    })
    fill('unconfirmed')
    movableClock().advance(2)
    iam.calls.length = 0
    expect([await ask(token), iam.calls]).toEqual(['invalid_token', []])
  })
})

test('list_full names the list and the consequence', async () => {
  const events = []
  auth = world.auth({ onEvent: (event) => events.push(event) })
  const denial = { kind: 'iam-token', issuedAt: 0, expiresAt: Date.now() + HOUR_MS }
  const hashes = times(100_001, String)
  invalidate({ tags: hashes, denials: hashes.map((hash) => ({ ...denial, hash })) })
  // Both lists have made room, so the next logout causes no further event.
  await auth.revoke(world.token())
  expect(events.filter(({ type }) => type === 'list_full')).toEqual([
    { type: 'list_full', list: 'invalidations', message: expect.stringContaining('one more exchange') },
    { type: 'list_full', list: 'denylist', message: expect.stringContaining('forgotten the oldest logouts') },
  ])
})

test('a full list of invalidations sends no event if it forgets only what is older than any entry', async () => {
  invalidate({ tags: times(50_000, String) })
  const realNow = performance.now.bind(performance)
  jest.spyOn(performance, 'now').mockImplementation(() => realNow() + 301_000)
  await auth.revoke(world.token())
  expect(overflows).toEqual([])
})
