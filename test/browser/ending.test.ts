// Rule 2 of docs/internals/renewal.md: a sign-in that has ended stays ended, and its tokens are revoked.

import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import passport from 'passport'
import { fromSession, ScopedTokenStrategy } from 'passport-scoped-token'
import { oidcSignIn } from 'passport-scoped-token/oidc'
import { gate, proxyTo } from '../support/fake-iam'
import { eventually, outcome, showUser } from '../support/harness'
import { APP, JSON_ONLY } from './client'
import { breakStore, startInstances } from './instances'
import { ROUTERS, startSite } from './site'

const status = async (browser, path = '/a') => outcome(await browser.send(path, JSON_ONLY))
const [HOUR, OUT] = [3600, '401 invalid_token']
const idsWith = (store, text) => Object.keys(store.sessions).filter((id) => store.sessions[id].includes(text))

async function start(changes?) {
  const started = await startInstances({ useRefreshTokens: true, backchannelLogout: true }, changes)
  const post = async (token = started.provider.logoutToken()) => {
    const request = { method: 'POST', form: { logout_token: token }, ...JSON_ONLY }
    return (await started.sites[1].newBrowser().send('/auth/backchannel-logout', request)).status
  }
  return { ...started, post }
}

/** Returns a function that does what a slow request does: it saves the session again, for a browser that kept its cookie. */
function keepSession({ store, newBrowser }, { cookies }) {
  const cookie = cookies.get('connect.sid')
  const id = /^s%3A([^.]+)/.exec(cookie)[1]
  const saved = store.sessions[id]
  return () => {
    store.sessions[id] = saved
    const at = newBrowser()
    at[0].cookies.set('connect.sid', cookie)
    return at
  }
}

describe('if a renewal writes its record over a logout', () => {
  /** Logs out at the second instance just before the first saves the new token. */
  async function overwriteLogout() {
    const started = await start()
    const { signIn, clock, store } = started
    const at = await signIn()
    const restore = keepSession(started, at[0])
    clock.advance(HOUR + 1)
    const [set, written, resume] = [store.set.bind(store), gate(), gate()]
    store.set = async (id, record, done) => {
      if (!record.current || record.schedule.idToken) return set(id, record, done)
      await at[1].logOut()
      set(id, record, () => (written.open(record.current.token), resume.opened.then(() => done())))
    }
    const renewing = status(at[0])
    return { ...started, token: await written.opened, at: restore(), renewing, resume: resume.open }
  }

  test.each([0, 1])('instance %i admits nobody, even if the renewal gets no further', async (index) => {
    const { at, renewing, resume } = await overwriteLogout()
    const seen = await status(at[index])
    resume()
    expect([seen, await renewing]).toEqual([OUT, OUT])
  })

  test('the renewal notices, and revokes its new token', async () => {
    const { token, renewing, resume, worksAtIam } = await overwriteLogout()
    resume()
    expect([await renewing, await worksAtIam(token)]).toEqual([OUT, false])
  })
})

test('a logout after maxSessionSeconds revokes a token that is still valid', async () => {
  const { signIn, clock, sessionToken, worksAtIam } = await startInstances({
    useRefreshTokens: true,
    maxSessionSeconds: 600,
  })
  const at = await signIn()
  const token = sessionToken(at)
  clock.advance(700)
  expect([(await at[1].logOut()).status, await worksAtIam(token)]).toEqual([303, false])
})

test('a logout during a refresh revokes the new refresh token, also while the IAM is down', async () => {
  const { signIn, post, provider, clock, world } = await start()
  const at = await signIn()
  provider.beforeRefresh = () => post()
  clock.advance(HOUR + 1)
  world.iam.setOutage('down')
  expect([await status(at[0]), provider.revoked]).toEqual([OUT, provider.refreshTokens])
})

test('a back-channel logout that failed to read the record revokes the tokens when it is repeated', async () => {
  const { signIn, post, provider, store, sessionToken, worksAtIam } = await start()
  const [at, token] = [await signIn(), provider.logoutToken()]
  const [recordId] = idsWith(store, 'refreshToken')
  const repair = breakStore(store, (method, id) => method === 'get' && id === recordId)
  expect(await post(token)).toBe(500)
  repair()
  expect([await post(token), await worksAtIam(sessionToken(at)), provider.revoked[0]]).toEqual([
    200,
    false,
    provider.refreshTokens[0],
  ])
})

test('a logout that the store failed to record keeps the session, so that the user can repeat it', async () => {
  const started = await start()
  const at = await started.signIn()
  const restore = keepSession(started, at[0])
  const repair = breakStore(started.store, (_method, id) => id.startsWith('pst-'))
  expect([(await at[0].logOut()).status, at[0].cookies.has('connect.sid')]).toEqual([500, true])
  repair()
  expect([(await at[1].logOut()).status, at[0].cookies.has('connect.sid')]).toEqual([303, false])
  started.clock.advance(2 * HOUR)
  expect(await status(restore()[0])).toBe(OUT)
})

test('a token that the IAM could not revoke at the logout is revoked when the IAM is back', async () => {
  const { signIn, post, world, store, sessionToken, worksAtIam } = await start()
  const token = sessionToken(await signIn())
  world.iam.setOutage('down')
  expect(await post()).toBe(200)
  world.iam.setOutage(null)
  await eventually(async () => expect(await worksAtIam(token)).toBe(false))
  await eventually(() => expect(idsWith(store, token).filter((id) => id.startsWith('pst-'))).toEqual([]))
})

test('both logouts work with a store that returns null where undefined was stored', async () => {
  const { signIn, post, store, clock, provider } = await start()
  const set = store.set.bind(store)
  store.set = (id, record, done) =>
    set(id, JSON.parse(JSON.stringify(record, (_key, it) => it ?? null)), done)
  const browsers = [await signIn(), await signIn()]
  // Release 0.3.0 left such nulls in the lists.
  for (const id of idsWith(store, '"entries"'))
    store.sessions[id] = store.sessions[id].replace('{', '{"lastLogout":null,')
  clock.advance(HOUR + 1)
  expect([await status(browsers[0][0]), (await browsers[0][0].logOut()).status]).toEqual(['200', 303])
  expect([await post(), await status(browsers[1][0]), provider.revoked.length]).toEqual([200, OUT, 2])
})

describe('if the store has evicted the index', () => {
  async function startEvicted() {
    const started = await start()
    const at = await started.signIn()
    for (const id of idsWith(started.store, '"entries"')) delete started.store.sessions[id]
    return { ...started, at }
  }

  test('a request repairs it within a minute', async () => {
    const { at, post, clock, store } = await startEvicted()
    clock.advance(61)
    expect(await status(at[0])).toBe('200')
    await eventually(() => expect(idsWith(store, '"entries"')).toHaveLength(2))
    expect([await post(), await status(at[0])]).toEqual([200, OUT])
  })

  test('a logout that found nothing takes effect within a minute', async () => {
    const { at, post, clock, provider } = await startEvicted()
    expect(await post()).toBe(200)
    clock.advance(61)
    expect(await status(at[0])).toBe(OUT)
    await eventually(() => expect(provider.revoked).toEqual(provider.refreshTokens))
  })
})

test('after a renewal, a logout revokes a scoped token that has outlived the expired token', async () => {
  const scopedTokens = []
  const revoked = []
  // Without the fix for CVE-2026-44394, Keystone gives a scoped token a lifetime of its own.
  const authUrl = (url) =>
    proxyTo(url, async ({ method, body, headers }, forward) => {
      if (method === 'DELETE') revoked.push(headers['x-subject-token'])
      const reply = await forward()
      if (!body.includes('"scope"') || reply.status !== 201) return reply
      scopedTokens.push(reply.headers['X-Subject-Token'])
      const expires_at = new Date(Date.now() + 1.5 * HOUR * 1000).toISOString()
      return { ...reply, body: { token: { ...JSON.parse(reply.body).token, expires_at } } }
    })
  const { signIn, clock } = await start({ authUrl })
  const at = await signIn()
  clock.advance(HOUR + 1)
  expect([await status(at[0]), scopedTokens.length]).toEqual(['200', 2])
  await at[0].logOut()
  expect(revoked).toEqual(expect.arrayContaining(scopedTokens))
})

test('a logout token with sub and sid ends the sign-ins whose ID token had no sid, and no other', async () => {
  const { signIn, post, provider } = await start()
  const withoutSid = await signIn()
  provider.claims = { sid: 'phone' }
  const phone = await signIn()
  expect(await post(provider.logoutToken({ sid: 'laptop' }))).toBe(200)
  expect([await status(withoutSid[0]), await status(phone[0])]).toEqual([OUT, '200'])
})

test.each([
  ['the same client', 'test-app', OUT],
  ['another client', 'other', '200'],
])(
  "a logout token at one cloud's router decides on the sign-in of a second cloud with %s",
  async (_case, clientId, expected) => {
    const routes = (app, { world, issuer }) => {
      const iam = world.auth({
        tokenFrom: fromSession('lab'),
        idTokens: [{ ...world.iam.issuer, issuer, audience: clientId }],
      })
      const options = { callbackUrl: `${APP}/lab/callback`, sessionKey: 'lab', backchannelLogout: true }
      app.use(oidcSignIn(iam, { issuer, clientId, ...options }).router)
      app.get('/lab', iam.requireScope(world.inShop), showUser)
    }
    const { signIn, post, provider } = await start({ routes })
    const at = await signIn()
    provider.claims = { aud: clientId }
    expect((await at[0].open('/lab/login?returnTo=/lab')).status).toBe(200)
    expect([await post(), await status(at[0]), await status(at[0], '/lab')]).toEqual([200, OUT, expected])
  },
)

test.each([
  ['has ended', () => false],
  ['has only its end mark', (_method, _id, record) => record.unrevoked],
])('a logout with the cookie of a replaced sign-in that %s ends its successor too', async (_case, fails) => {
  const started = await start()
  const at = await started.signIn()
  const restore = keepSession(started, at[0])
  const repair = breakStore(started.store, fails)
  await started.signIn(at)
  repair()
  expect([(await restore()[0].logOut()).status, await status(at[0])]).toEqual([303, OUT])
})

describe('signOut', () => {
  const own =
    (after) =>
    (app, { sso }) =>
      app.post('/goodbye', passport.initialize(), (req, res, next) =>
        sso.signOut(req).then(() => after(req, (error) => (error ? next(error) : res.end())), next),
      )

  test.each([
    ['nothing more', (_req, done) => done()],
    ['session.destroy', (req, done) => req.session.destroy(done)],
    ["Passport's logout", (req, done) => req.logout(done)],
  ])('followed by %s, ends a sign-in that a slow request then saves again', async (_case, after) => {
    const started = await start({ routes: own(after) })
    const { signIn, provider, clock, sessionToken, worksAtIam } = started
    const at = await signIn()
    const [restore, token] = [keepSession(started, at[0]), sessionToken(at)]
    expect((await at[0].send('/goodbye', { method: 'POST' })).status).toBe(200)
    expect([await status(at[0]), await worksAtIam(token)]).toEqual(['401 missing_token', false])
    clock.advance(HOUR + 1)
    expect([await status(restore()[1]), provider.refreshes, provider.revoked]).toEqual([
      OUT,
      0,
      provider.refreshTokens,
    ])
  })

  test.each(ROUTERS)(
    "of %s revokes the token and drops the session's data, and needs no sign-in",
    async (kind) => {
      const { browser, events } = await startSite(kind, { routes: own((_req, done) => done()) })
      await browser.signInAt('/a')
      await browser.send('/note?text=private', { method: 'POST' })
      for (let round = 0; round < 2; round++)
        expect((await browser.send('/goodbye', { method: 'POST' })).status).toBe(200)
      expect([await browser.isSignedIn(), (await browser.send('/note')).body]).toEqual([false, {}])
      expect(events.filter(({ type }) => type === 'logout')).toMatchObject([{ revokedAtIam: true }])
    },
  )

  test('rejects if the IAM is down, and says that the user is logged out of the app', async () => {
    const { browser, world } = await startSite('webSso', { routes: own((_req, done) => done()) })
    await browser.signInAt('/a')
    world.iam.setOutage('down')
    expect((await browser.send('/goodbye', { method: 'POST' })).body.passedOn).toContain(
      'You are logged out of this app',
    )
    expect(await status(browser)).toBe('401 missing_token')
  })
})

test('a closed strategy with a sign-in router is freed', async () => {
  setFlagsFromString('--expose-gc')
  const collectGarbage = runInNewContext('gc')
  async function openAndClose(tenant) {
    const [issuer, onEvent] = ['https://login.example.com', () => tenant]
    const idTokens = [{ issuer, audience: 'app', identityProvider: 'ACME', protocol: 'openid' }]
    const iam = new ScopedTokenStrategy({ authUrl: 'https://iam.example.com/v3', idTokens, onEvent })
    oidcSignIn(iam, {
      issuer,
      clientId: 'app',
      callbackUrl: `${APP}/${tenant}/callback`,
      useRefreshTokens: true,
    })
    await iam.close()
    // The strategy's state holds the listener, so the listener is freed only with it.
    return new WeakRef(onEvent)
  }
  const listeners = await Promise.all(['one', 'two'].map(openAndClose))
  await eventually(() => {
    collectGarbage()
    expect(listeners.filter((it) => it.deref()).length).toBe(0)
  })
})
