import { promisify } from 'node:util'
import MongoStore from 'connect-mongo'
import connectPgSimple from 'connect-pg-simple'
import { RedisStore } from 'connect-redis'
import connectSequelize from 'connect-session-sequelize'
import session from 'express-session'
import memorystore from 'memorystore'
import { createClient } from 'redis'
import { Sequelize } from 'sequelize'
import { JSON_ONLY, landing } from '../browser/client'
import { startInstances } from '../browser/instances'
import { startSite } from '../browser/site'
import { eventually, onCleanup, outcome, times } from '../support/harness'
import { hasMongo, startMongo, startPostgres } from './rig/databases'
import { startRedis } from './rig/redis'

const [MINUTE, HOUR] = [60, 3600]
const [IN, OUT] = ['200', '401 invalid_token']
const MemoryStore = memorystore(session)
const status = async (browser) => outcome(await browser.send('/a', JSON_ONLY))
const statuses = (at) => Promise.all(at.map(status))

/** Starts one instance for each of two connections to a store. */
async function start([first, second], changes?) {
  const options = { useRefreshTokens: true, backchannelLogout: true, ...changes }
  const strategy = { timeoutMs: 20_000 }
  const started = await startInstances(options, { store: first, strategy })
  const { world, provider } = started
  const sites = [
    started.sites[0],
    await startSite('oidcSignIn', {
      ...{ world, strategy, store: second },
      options: { ...options, issuer: provider.issuer },
      routes: (app) => app.get('/unscoped-token', (req, res) => res.json(req.session.scopedToken.token)),
    }),
  ]

  /** Signs a user in at the first instance. `at[0]` and `at[1]` send that browser's requests to one instance each. */
  function signIn(name, claims = {}) {
    const cookies = new Map()
    Object.assign(provider, { user: world.user(name), claims })
    return started.signIn(sites.map((site) => site.newBrowser({ cookies })))
  }

  /** Posts the provider's logout token to the second instance. */
  async function logOutAtProvider(name, claims?) {
    provider.user = world.user(name)
    const request = { method: 'POST', form: { logout_token: provider.logoutToken(claims) }, ...JSON_ONLY }
    return (await sites[1].newBrowser().send('/auth/backchannel-logout', request)).status
  }
  return { ...started, signIn, logOutAtProvider }
}

/** Sends a request every ten minutes, to each instance in turn. */
async function workFor(minutes, at, clock) {
  for (let minute = 10; minute <= minutes; minute += 10) {
    clock.advance(10 * MINUTE)
    expect([minute, await status(at[(minute / 10) % 2])]).toEqual([minute, IN])
  }
}

/** `connect` returns an empty store. Each instance gets its own object, so they share nothing but the stored data. */
function testStore(connect) {
  const startOnStore = async () => start([await connect(), await connect()])

  /** Returns a renewed sign-in, and a function that checks that it has ended for good. */
  async function renewedSignIn({ signIn, clock, provider, world }) {
    const at = await signIn('alice', { sid: 'laptop' })
    clock.advance(HOUR + 1)
    // An instance knows only the scoped tokens in its own cache, so the logouts also go to the second one.
    const { body: scopedToken } = await at[1].send('/token', JSON_ONLY)
    const { body: unscopedToken } = await at[1].send('/unscoped-token')
    const isValid = async (token) => {
      const headers = { 'X-Auth-Token': token, 'X-Subject-Token': token }
      return (await fetch(`${world.iam.url}/auth/tokens`, { headers })).ok
    }
    const validity = () => Promise.all([unscopedToken, scopedToken].map(isValid))
    expect([provider.refreshes, await validity()]).toEqual([1, [true, true]])
    const [cookies, refreshToken] = [new Map(at[0].cookies), provider.refreshTokens.at(-1)]

    async function expectEnded() {
      await eventually(() => expect(provider.revoked).toContain(refreshToken))
      expect(await validity()).toEqual([false, false])
      for (const seconds of [0, 2 * HOUR]) {
        clock.advance(seconds)
        for (const browser of at) {
          // A logout clears the cookie, but a copy of it must be useless too.
          for (const [name, value] of cookies) browser.cookies.set(name, value)
          expect(await status(browser)).toMatch(/^401 /)
        }
      }
      expect(provider.refreshes).toBe(1)
    }
    return { at, expectEnded }
  }

  test('a login that starts at one instance and ends at the other signs the user in at both', async () => {
    const { signIn } = await startOnStore()
    const at = await signIn('alice')
    at[0].cookies.clear()
    expect(await statuses(at)).toEqual(times(2, () => '401 missing_token'))
    const { location } = await at[0].open('/auth/login?returnTo=/b', undefined, '/auth/callback')
    const page = await at[1].open(location)
    expect([landing(page), page.text, await statuses(at)]).toEqual([
      '200 /b',
      expect.stringContaining('alice'),
      [IN, IN],
    ])
  })

  test('requests at both instances share one refresh for each user, round after round', async () => {
    const { signIn, clock, provider } = await startOnStore()
    const browsers = [...(await signIn('alice')), ...(await signIn('bob')), ...(await signIn('carol'))]
    const requests = [...browsers, ...browsers, ...browsers]
    for (let round = 1; round <= 6; round++) {
      clock.advance(HOUR + 1)
      expect(await statuses(requests)).toEqual(requests.map(() => IN))
      expect([provider.refreshes, provider.reuses]).toEqual([3 * round, 0])
    }
  }, 180_000)

  test('a user who has worked and then been idle stays signed in, until a logout token', async () => {
    const { signIn, clock, logOutAtProvider } = await startOnStore()
    const at = await signIn('alice')
    await workFor(80, at, clock)
    clock.advance(8 * HOUR)
    expect(await statuses(at)).toEqual([IN, IN])
    expect([await logOutAtProvider('alice'), await statuses(at)]).toEqual([200, [OUT, OUT]])
  })

  test('a logout in the app ends a renewed sign-in, and revokes its tokens', async () => {
    const { at, expectEnded } = await renewedSignIn(await startOnStore())
    expect((await at[1].logOut()).status).toBe(303)
    await expectEnded()
  })

  test.each([
    ['sid', { sid: 'laptop', sub: undefined }],
    ['sub', {}],
  ])("a logout token with %s ends a renewed sign-in, and leaves another user's", async (_claim, claims) => {
    const started = await startOnStore()
    const { expectEnded } = await renewedSignIn(started)
    const bob = await started.signIn('bob', { sid: 'phone' })
    expect([await started.logOutAtProvider('alice', claims), await statuses(bob)]).toEqual([200, [IN, IN]])
    await expectEnded()
  })
}

/** Runs a server during the tests of this block. Returns a function that returns its URL. */
function useServer(startServer) {
  let server
  beforeAll(async () => void (server = await startServer()), 120_000)
  afterAll(() => server?.stop())
  return () => server.url
}

describe('connect-redis', () => {
  const url = useServer(startRedis)
  testStore(async () => {
    const client = await createClient({ url: url() }).connect()
    onCleanup(() => client.close())
    await client.flushAll()
    return new RedisStore({ client })
  })
})

describe('on PostgreSQL', () => {
  const url = useServer(startPostgres)

  describe('connect-pg-simple', () => {
    const PgStore = connectPgSimple(session)
    testStore(async () => {
      const store = new PgStore({ conString: url(), createTableIfMissing: true })
      onCleanup(() => store.close())
      // The first call creates the table. If two instances try that at once, one of them fails.
      await promisify(store.get).call(store, 'none')
      await promisify(store.query).call(store, 'TRUNCATE session', [])
      return store
    })
  })

  describe('connect-session-sequelize', () => {
    const SequelizeStore = connectSequelize(session.Store)
    testStore(async () => {
      const db = new Sequelize(url(), { logging: false })
      const store = new SequelizeStore({ db, checkExpirationInterval: 0 })
      onCleanup(() => db.close())
      await store.sync({ force: true })
      return store
    })
  })
})

const describeWithMongo = hasMongo ? describe : describe.skip
describeWithMongo('on MongoDB', () => {
  const url = useServer(startMongo)

  describe.each([{}, { stringify: false }, { touchAfter: 600 }])('connect-mongo with %j', (options) => {
    testStore(async () => {
      const store = MongoStore.create({ mongoUrl: url(), ...options })
      onCleanup(() => store.close())
      await (await store.collectionP).deleteMany({})
      return store
    })
  })
})

// This store lives in one process, so both instances use the same object.
describe('memorystore', () => {
  let shared
  beforeEach(() => void (shared = new MemoryStore()))
  testStore(() => shared)

  describe('with a ttl of 30 minutes, which overrides the lifetime of each record', () => {
    const startWithTtl = (options?) => {
      const store = new MemoryStore({ ttl: 30 * MINUTE * 1000 })
      return start([store, store], options)
    }

    test.each([
      ['eight hours with renewal', true, 480, { sid: 'laptop', sub: undefined }],
      ['eight hours with renewal', true, 480, {}],
      ['50 minutes without renewal', false, 50, {}],
    ])(
      'an active user stays for %s, until a logout token (%#)',
      async (_, useRefreshTokens, minutes, claims) => {
        const { signIn, clock, logOutAtProvider } = await startWithTtl({ useRefreshTokens })
        const at = await signIn('alice', { sid: 'laptop' })
        await workFor(minutes, at, clock)
        expect([await logOutAtProvider('alice', claims), await status(at[0])]).toEqual([200, OUT])
      },
    )

    test('an idle user is signed out', async () => {
      const { signIn, clock } = await startWithTtl()
      const at = await signIn('alice')
      clock.advance(31 * MINUTE)
      expect(await status(at[0])).toBe('401 missing_token')
    })
  })

  describe('with max, which evicts the records that were read least recently', () => {
    test.each([
      ['sid', { sid: 'laptop', sub: undefined }],
      ['sub', {}],
    ])('an active user outlasts many other logins, until a logout token with %s', async (_claim, claims) => {
      const store = new MemoryStore({ max: 60 })
      const { signIn, clock, logOutAtProvider } = await start([store, store])
      const [idle, active] = [await signIn('bob'), await signIn('alice', { sid: 'laptop' })]
      for (let round = 0; round < 10; round++) {
        for (const other of times(4, (index) => `user-${round}-${index}`)) await signIn(other, { sid: other })
        clock.advance(10 * MINUTE)
        expect([round, await status(active[round % 2])]).toEqual([round, IN])
      }
      expect(await status(idle[0])).toBe('401 missing_token')
      expect([await logOutAtProvider('alice', claims), await status(active[0])]).toEqual([200, OUT])
    })
  })
})
