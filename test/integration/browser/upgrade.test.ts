import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import path from 'node:path'
import { RedisStore } from 'connect-redis'
import express from 'express'
import session from 'express-session'
import { createClient as createRedisClient } from 'redis'
import { APP, createClient, JSON_ONLY, landing } from '../../browser/client'
import { startInstances } from '../../browser/instances'
import { gate } from '../../support/fake-iam'
import {
  eventually,
  listen,
  movableClock,
  onCleanup,
  outcome,
  result,
  showError,
  showUser,
  sleep,
  startWorld,
  times,
} from '../../support/harness'
import { describeWithRelease, useReleaseBuild } from '../../support/release'
import { startRedis } from '../rig/redis'

let redis
beforeAll(async () => void (redis = await startRedis()))
afterAll(() => redis?.stop())
beforeEach(() => redis.cli('flushall'))

/** Starts an instance whose sessions are in Redis. `load` returns the entry points of the release to use. */
async function startInstance(load, kind, world, options?) {
  const { fromSession, ScopedTokenStrategy } = load('passport-scoped-token')
  const { issuer, audience: clientId } = { ...world.iam.issuer, ...options }
  const iam = new ScopedTokenStrategy({
    authUrl: world.iam.url,
    tokenFrom: fromSession(),
    idTokens: [{ ...world.iam.issuer, issuer }],
    timeoutMs: 20_000,
  })
  const client = await createRedisClient({ url: redis.url }).connect()
  onCleanup(() => iam.close().then(() => client.close()))
  const callbackUrl = `${APP}/auth/callback`
  const sso =
    kind === 'webSso'
      ? load('passport-scoped-token/websso').webSso(iam, {
          identityProvider: 'ACME',
          protocol: 'saml',
          callbackUrl,
        })
      : load('passport-scoped-token/oidc').oidcSignIn(iam, { issuer, clientId, callbackUrl, ...options })

  const app = express().set('trust proxy', true)
  const cookie = { secure: true, sameSite: 'lax' }
  app.use(
    session({
      secret: 'test',
      store: new RedisStore({ client }),
      resave: false,
      saveUninitialized: false,
      cookie,
    }),
  )
  app.use(sso.router)
  app.get(['/a', '/b'], iam.requireScope(world.inShop, { failWithError: true }), showUser)
  app.get('/token', (req, res) => res.json(req.session.scopedToken.token))
  app.get('/who', async (req, res) => res.json(await sso.session(req)))
  app.get('/note', (req, res) => res.json((req.session.note = req.query.text ?? req.session.note ?? null)))
  return app.use(sso.redirectToSignIn, showError)
}

/** Builds a release before the tests. Returns a function that loads its entry points. */
function useEntryPoints(version) {
  const folderOf = useReleaseBuild(version)
  beforeAll(() => {
    // Jest cannot run a native import(), so this one call of the release becomes a require().
    const file = path.join(folderOf(), 'dist/browser/oidc/provider.js')
    if (existsSync(file))
      writeFileSync(
        file,
        readFileSync(file, 'utf8').replace("import('openid-client')", "require('openid-client')"),
      )
  })
  return (name) => {
    const released = createRequire(path.join(folderOf(), 'package.json'))
    return released(released('./package.json').exports[name.replace('passport-scoped-token', '.')].default)
  }
}

describeWithRelease.each([
  ['0.1.0', ['webSso']],
  ['0.2.0', ['webSso', 'oidcSignIn']],
  ['0.3.0', ['webSso', 'oidcSignIn']],
])('beside release %s, on one session store', (version, kinds) => {
  const loadOld = useEntryPoints(version)

  /** A browser behind a balancer. `route('old', 'new')` picks the next requests' instances, and repeats the last. */
  async function start(kind, options?) {
    const world = await startWorld()
    world.iam.addAccount(world.user())
    world.iam.trustCallback(`${APP}/auth/callback`)
    const apps = {
      old: await startInstance(loadOld, kinds.includes(kind) ? kind : 'webSso', world),
      new: await startInstance(jest.requireActual, kind, world, options),
    }
    let turns = []
    const browser = createClient(
      await listen((req, res) => apps[turns.length > 1 ? turns.shift() : turns[0]](req, res)),
    )
    const route = (...names) => ((turns = names), browser)
    const isRevoked = async (token) =>
      (await result(world.auth().exchange(token, world.inShop))) === 'invalid_token'
    return { route, isRevoked }
  }

  describe.each(kinds)('%s', (kind) => {
    // A login takes the login route and the callback, which for WebSSO is a POST and then a GET.
    const steps = kind === 'webSso' ? 3 : 2
    const orders = Array.from({ length: 2 ** steps }, (_, bits) =>
      Array.from({ length: steps }, (_, step) => ((bits >> step) & 1 ? 'new' : 'old')),
    )

    test.each(orders.map((order) => [order.join(', '), order]))(
      'a login whose steps go to %s needs no login retry, and signs the user in at both instances',
      async (_name, order) => {
        const { route } = await start(kind)
        const page = await route(...order).signInAt('/auth/login?returnTo=/b')
        expect([landing(page), page.tries]).toEqual(['200 /b', 1])
        expect([await route('old').isSignedIn(), await route('new').isSignedIn()]).toEqual([true, true])
      },
    )

    test.each([
      ['old', 'new'],
      ['new', 'old'],
    ])('a session from the %s instance logs out at the %s one', async (first, second) => {
      const { route, isRevoked } = await start(kind, { useRefreshTokens: true, backchannelLogout: true })
      expect(landing(await route(first).signInAt('/a'))).toBe('200 /a')
      const { body: token } = await route(first).send('/token')
      expect((await route(second).logOut()).status).toBe(303)
      expect([await route(first).isSignedIn(), await isRevoked(token)]).toEqual([false, true])
    })

    // Sessions have had a user since 0.3.0.
    if (version === '0.3.0') return
    test('a session from the old release has no user, so the next sign-in does not get its data', async () => {
      const { route } = await start(kind, { useRefreshTokens: true })
      await route('old').signInAt('/a')
      await route('old').send('/note?text=draft')
      expect((await route('new').send('/who')).body).toEqual({ user: null, expires_at: expect.any(String) })
      movableClock().advance(3601)
      expect((await route('new').signInAt('/a')).tries).toBe(1)
      expect((await route('new').send('/note')).body).toBe(null)
    })
  })

  test('a sign-in that the new instance has renewed works at the old one', async () => {
    const { route } = await start('oidcSignIn', { useRefreshTokens: true })
    await route('new').signInAt('/a')
    movableClock().advance(3601)
    expect((await route('new').send('/a', JSON_ONLY)).status).toBe(200)
    expect(await route('old').isSignedIn()).toBe(true)
  })

  if (version === '0.3.0')
    describe('with renewal and back-channel logout at both', () => testRenewal(loadOld))
})

function testRenewal(loadOld) {
  const HOUR = 3600
  const [IN, OUT] = ['200', '401 invalid_token']
  const status = async (browser) => outcome(await browser.send('/a', JSON_ONLY))

  async function start(changes?) {
    const { world, provider, clock, worksAtIam } = await startInstances({})
    const options = { issuer: provider.issuer, useRefreshTokens: true, backchannelLogout: true, ...changes }
    const backends = {
      old: await listen(await startInstance(loadOld, 'oidcSignIn', world, options)),
      new: await listen(await startInstance(jest.requireActual, 'oidcSignIn', world, options)),
    }

    /** Returns one browser, whose `old` and `new` send its requests to one instance each. */
    async function signIn(release, sid = 'laptop') {
      const cookies = new Map()
      const at = {
        old: createClient(backends.old, { cookies }),
        new: createClient(backends.new, { cookies }),
      }
      provider.claims = { sid }
      expect(landing(await at[release].open('/auth/login?returnTo=/a'))).toBe('200 /a')
      return at
    }

    async function postLogoutToken(release, claims?) {
      const request = { method: 'POST', form: { logout_token: provider.logoutToken(claims) }, ...JSON_ONLY }
      const response = await createClient(backends[release]).send('/auth/backchannel-logout', request)
      expect(response.status).toBe(200)
    }

    const logouts = {
      'in the app': async (release, at) => {
        const cookies = [...at.old.cookies]
        expect((await at[release].logOut()).status).toBe(303)
        // A logout clears the cookie, but a copy of it must be useless too.
        for (const [name, value] of cookies) at.old.cookies.set(name, value)
      },
      'by sid': (release) => postLogoutToken(release, { sid: 'laptop', sub: undefined }),
      'by sub': (release) => postLogoutToken(release),
    }
    return { provider, clock, worksAtIam, signIn, logouts }
  }

  describe.each([
    ['old', 'new'],
    ['new', 'old'],
  ])('a sign-in from the %s instance', (own, other) => {
    test('keeps its user and its data while the instances take turns to renew it', async () => {
      const { signIn, clock, provider } = await start()
      const at = await signIn(own)
      await at[own].send('/note?text=draft')
      for (const [round, release] of [other, own, other, other, own].entries()) {
        clock.advance(HOUR + 1)
        expect([await status(at[release]), await status(at.old), await status(at.new)]).toEqual([IN, IN, IN])
        expect([provider.refreshes, provider.reuses]).toEqual([round + 1, 0])
      }
      for (const browser of [at.old, at.new]) {
        expect((await browser.send('/who')).body.user.name).toBe('alice')
        expect((await browser.send('/note')).body).toBe('draft')
      }
    })

    test('gets one refresh when both instances want to renew it at once', async () => {
      const { signIn, clock, provider } = await start()
      const at = await signIn(own)
      // Without this delay, one release could finish before the other begins, even if they shared no lock.
      provider.beforeRefresh = () => sleep(300)
      for (let round = 1; round <= 5; round++) {
        clock.advance(HOUR + 1)
        const outcomes = await Promise.all(times(6, (index) => status((index + round) % 2 ? at.old : at.new)))
        expect([outcomes, provider.refreshes, provider.reuses]).toEqual([times(6, () => IN), round, 0])
      }
    })

    test(`waits at the ${other} instance while its own has a slow refresh open`, async () => {
      const { signIn, clock, provider } = await start()
      const [at, held] = [await signIn(own), gate()]
      provider.beforeRefresh = () => held.opened
      clock.advance(HOUR + 1)
      const renewing = status(at[own])
      await eventually(() => expect(provider.refreshes).toBe(1))
      const waiting = status(at[other])
      // The refresh is slow, but within `timeoutMs`, so its instance must not be taken for one that has crashed.
      await sleep(8000)
      held.open()
      expect([await renewing, await waiting, provider.refreshes]).toEqual([IN, IN, 1])
    })

    describe.each(['in the app', 'by sid', 'by sub'])(`ends with a logout %s at the ${other} one`, (how) => {
      async function expectEnded(at, { clock, provider }) {
        const { refreshes } = provider
        for (const seconds of [0, 2 * HOUR]) {
          clock.advance(seconds)
          for (const browser of [at.old, at.new])
            expect(await status(browser)).toBe(how === 'in the app' ? '401 missing_token' : OUT)
        }
        expect(provider.refreshes).toBe(refreshes)
      }

      test.each([
        ['before any renewal', undefined],
        ['after a renewal at the old one', 'old'],
        ['after a renewal at the new one', 'new'],
      ])('%s', async (_when, renewer) => {
        const started = await start()
        const { signIn, clock, provider, logouts, worksAtIam } = started
        const at = await signIn(own)
        if (renewer) {
          clock.advance(HOUR + 1)
          expect(await status(at[renewer])).toBe(IN)
        }
        const { body: token } = await at[renewer ?? own].send('/token')
        expect(await worksAtIam(token)).toBe(true)
        await logouts[how](other, at)
        expect(await worksAtIam(token)).toBe(false)
        await eventually(() => expect(provider.revoked).toContain(provider.refreshTokens.at(-1)))
        await expectEnded(at, started)
      })

      test('while its own instance is renewing it', async () => {
        const started = await start()
        const { signIn, clock, provider, logouts } = started
        const [at, held] = [await signIn(own), gate()]
        provider.beforeRefresh = () => held.opened
        // The token is still valid, so the renewal runs in the background and the logout need not wait for it.
        clock.advance(HOUR - 200)
        expect(await status(at[own])).toBe(IN)
        await eventually(() => expect(provider.refreshes).toBe(1))
        await logouts[how](other, at)
        held.open()
        await eventually(() => expect(provider.revoked).toContain(provider.refreshTokens[1] ?? 'a new one'))
        await expectEnded(at, started)
      })

      test('without renewal', async () => {
        const started = await start({ useRefreshTokens: false })
        const at = await started.signIn(own)
        await started.logouts[how](other, at)
        expect([await at.old.isSignedIn(), await at.new.isSignedIn()]).toEqual([false, false])
      })
    })
  })

  test.each(['old', 'new'])(
    "a logout token at the %s instance ends a user's sign-ins from both",
    async (release) => {
      const { signIn, logouts } = await start()
      const browsers = []
      for (const [index, own] of ['old', 'new', 'old', 'new'].entries())
        browsers.push(await signIn(own, `${index}`))
      await logouts['by sub'](release)
      const outcomes = await Promise.all(browsers.flatMap((at) => [status(at.old), status(at.new)]))
      expect(outcomes).toEqual(times(8, () => OUT))
    },
  )
}
