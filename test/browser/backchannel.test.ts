import express from 'express'
import { fromBearer, fromSession } from 'passport-scoped-token'
import { outcome, times } from '../support/harness'
import { seededRandom } from '../support/random'
import { JSON_ONLY } from './client'
import { LOGOUT_EVENT, slowDown, startInstances } from './instances'
import { startSite } from './site'

const random = seededRandom()
const now = () => Math.floor(Date.now() / 1000)
const status = async (at) => outcome(await at[0].send('/a', JSON_ONLY))
const [IN, OUT] = ['200', '401 invalid_token']

async function start(options?, changes?) {
  const started = await startInstances({ backchannelLogout: true, ...options }, changes)
  const { provider, sites } = started
  /** The provider's request. It goes to the instance that no test signs in at. */
  const post = (form) =>
    sites[1].newBrowser().send('/auth/backchannel-logout', { method: 'POST', form, ...JSON_ONLY })
  const logOut = async (claims?) => (await post({ logout_token: provider.logoutToken(claims) })).status
  const signInWith = (claims, at?) => ((provider.claims = claims), started.signIn(at))
  return { ...started, post, logOut, signInWith }
}

describe.each([{}, { useRefreshTokens: true }])('with %j', (options) => {
  test('a logout token with sid ends that sign-in on both instances, and revokes its IAM token', async () => {
    const { signInWith, logOut, sessionToken, worksAtIam, events } = await start(options)
    const [laptop, phone] = [await signInWith({ sid: 'laptop' }), await signInWith({ sid: 'phone' })]
    expect(await logOut({ sid: 'laptop' })).toBe(200)
    expect([await worksAtIam(sessionToken(laptop)), await worksAtIam(sessionToken(phone))]).toEqual([
      false,
      true,
    ])
    expect([await status(laptop), await status([laptop[1]]), await status(phone)]).toEqual([OUT, OUT, IN])
    expect((await laptop[0].send('/who')).body.who).toBe(null)
    expect(events().filter(({ type }) => type === 'logout')).toMatchObject([
      { user: { name: 'alice' }, revokedAtIam: true },
    ])
    expect([await logOut({ sid: 'phone', sub: undefined }), await status(phone)]).toEqual([200, OUT])
  })

  test("a logout token with only sub ends all of that user's sign-ins, and a later login works", async () => {
    const { signInWith, post, provider, world } = await start(options)
    const [laptop, phone] = [await signInWith({ sid: 'laptop' }), await signInWith({})]
    const form = { logout_token: provider.logoutToken() }
    provider.user = world.user('bob')
    const bob = await signInWith({})
    expect((await post(form)).status).toBe(200)
    expect([await status(laptop), await status(phone), await status(bob)]).toEqual([OUT, OUT, IN])

    provider.user = world.user()
    await signInWith({}, laptop)
    expect([(await post(form)).status, await status(laptop)]).toEqual([200, IN])
  })
})

test('a replayed logout token does not end a new login from the same second', async () => {
  const { signIn, post, provider } = await start()
  jest.spyOn(Date, 'now').mockReturnValue(Date.now())
  const form = { logout_token: provider.logoutToken() }
  await post(form)
  const at = await signIn()
  expect([(await post(form)).status, await status(at)]).toEqual([200, IN])
})

test('a delayed logout token does not end a login from after it was issued', async () => {
  const { signIn, post, provider, clock } = await start()
  const earlier = await signIn()
  const form = { logout_token: provider.logoutToken() }
  clock.advance(5)
  const later = await signIn()
  await post(form)
  expect([await status(earlier), await status(later)]).toEqual([OUT, IN])
})

test('a logout that arrives before the login has finished still ends it', async () => {
  const { newBrowser, logOut, provider } = await start()
  const at = newBrowser()
  provider.claims = { iat: now() - 5 }
  const { location } = await at[0].open('/auth/login', undefined, '/auth/callback')
  await logOut()
  expect([outcome(await at[0].send(location, JSON_ONLY)), await status(at)]).toEqual([
    '403 forbidden',
    '401 missing_token',
  ])
})

test('a logout token ends a renewed sign-in, and stops its renewal', async () => {
  const { signInWith, logOut, clock, provider, sessionToken, worksAtIam } = await start({
    useRefreshTokens: true,
  })
  const at = await signInWith({ sid: 'one' })
  clock.advance(5 * 3600)
  expect([await status(at), await logOut({ sid: 'one' })]).toEqual([IN, 200])
  expect([await worksAtIam(sessionToken(at)), provider.revoked]).toEqual([false, [provider.refreshTokens[1]]])
  clock.advance(5 * 3600)
  expect([await status(at), provider.refreshes]).toEqual([OUT, 1])
})

test('a logout token ends all eight sign-ins that one user made at once on two instances', async () => {
  const { newBrowser, signIn, logOut, store } = await start()
  slowDown(store, () => random() * 10)
  const browsers = times(8, (index) => (index % 2 ? newBrowser() : newBrowser().reverse()))
  await Promise.all(browsers.map((at) => signIn(at)))
  await logOut()
  expect(await Promise.all(browsers.map(status))).toEqual(times(8, () => OUT))
})

test('a logout token ends the sign-in while the IAM is down', async () => {
  const { signIn, logOut, world, events } = await start()
  const at = await signIn()
  world.iam.setOutage('down')
  expect([await logOut(), await status(at)]).toEqual([200, OUT])
  expect(events().find(({ type }) => type === 'logout').revokedAtIam).toBe(false)
})

test('if the store fails, the provider gets an error, and its second attempt ends the sign-in', async () => {
  const { signIn, post, provider, store, sessionToken, worksAtIam } = await start()
  const [at, form] = [await signIn(), { logout_token: provider.logoutToken() }]
  const set = store.set.bind(store)
  store.set = (id, record, done) => (record.ended ? done(new Error('down')) : set(id, record, done))
  expect([(await post(form)).status, await worksAtIam(sessionToken(at))]).toEqual([500, false])
  store.set = set
  expect([(await post(form)).status, await status(at)]).toEqual([200, OUT])
})

test.each([
  ['express.urlencoded', () => express.urlencoded({ extended: true })],
  ['express.json', () => express.json()],
  ['express.raw', () => express.raw({ type: '*/*' })],
])('the route works behind %s, and sets no cookie', async (_name, parser) => {
  const changes = { before: (app) => app.use(parser()), sessions: { saveUninitialized: true } }
  const { signIn, post, provider } = await start({}, changes)
  const at = await signIn()
  const { headers } = await post({ logout_token: provider.logoutToken() })
  expect([await status(at), headers['set-cookie'], headers['cache-control']]).toEqual([
    OUT,
    undefined,
    'no-store',
  ])
})

test('anything but a valid logout token for this client gets 400, and ends nothing', async () => {
  const { signIn, post, provider, world } = await start()
  const at = await signIn()
  const token = provider.logoutToken
  const unsigned = `${Buffer.from('{"alg":"none"}').toString('base64url')}.${token({}).split('.')[1]}.`
  const invalid = {
    'an ID token': provider.idTokens[0],
    'no event': token({ events: undefined }),
    'another event': token({ events: { other: {} } }),
    'an event that is no object': token({ events: { [LOGOUT_EVENT]: true } }),
    'a nonce': token({ nonce: 'n' }),
    'neither sub nor sid': token({ sub: undefined }),
    'a sid that is no string': token({ sid: 7 }),
    'no jti': token({ jti: undefined }),
    'no iat': token({ iat: undefined }),
    'an iat in the future': token({ iat: now() + 600 }),
    expired: token({ exp: now() - 600 }),
    'old, without exp': token({ iat: now() - 700, exp: undefined }),
    'another audience': token({ aud: 'other' }),
    'another issuer': token({ iss: world.iam.issuer.issuer }),
    "another token's signature": token({}).replace(/[^.]+$/, token({}).split('.')[2]),
    unsigned,
    'an IAM token': world.token(),
    markup: '<b>',
    empty: '',
    'too long': 'a'.repeat(200_000),
  }
  for (const [name, value] of Object.entries(invalid)) {
    const { status, body } = await post({ logout_token: value })
    expect([name, status, body.error]).toEqual([name, 400, 'invalid_request'])
  }
  expect([(await post(undefined)).status, await status(at)]).toEqual([400, IN])
  expect([(await post({ logout_token: token({ exp: undefined }) })).status, await status(at)]).toEqual([
    200,
    OUT,
  ])
})

test('a logout token for another audience of the same idTokens entry is refused', async () => {
  const { logOut } = await start({}, { entry: { audience: ['test-app', 'cli'] } })
  expect([await logOut({ aud: 'cli' }), await logOut({ aud: ['cli', 'test-app'] })]).toEqual([400, 200])
})

test('without the option the route does not exist, and a logout token is still refused as a bearer token', async () => {
  const strategy = { tokenFrom: [fromBearer(), fromSession()] }
  const { logOut, provider, newBrowser } = await start({ backchannelLogout: false }, { strategy })
  const headers = { authorization: `Bearer ${provider.logoutToken({})}` }
  expect([await logOut(), outcome(await newBrowser()[0].send('/a', { headers }))]).toEqual([404, OUT])
})

test("a user's 501st sign-in ends the oldest, because a logout could no longer find it", async () => {
  const { signIn, store } = await start()
  const oldest = await signIn()
  const [id, text] = Object.entries(store.sessions).find(([, it]) => it.includes('"entries"'))
  const index = JSON.parse(text)
  index.entries.push(...times(499, (number) => ({ ...index.entries[0], recordId: `other-${number}` })))
  store.sessions[id] = JSON.stringify(index)
  const newest = await signIn()
  expect([await status(oldest), await status(newest)]).toEqual([OUT, IN])
})

test("the test IAM can play the provider's logout, as docs/guides/test-your-app.md shows", async () => {
  const options = { useRefreshTokens: true, backchannelLogout: true }
  const { world, browser, newBrowser } = await startSite('oidcSignIn', { options })
  await browser.pickAccount(await browser.open('/a'))
  expect(await status([browser])).toBe(IN)

  const claims = { jti: crypto.randomUUID(), events: { [LOGOUT_EVENT]: {} } }
  const form = { logout_token: world.iam.mintIdToken(world.user(), claims) }
  const response = await newBrowser().send('/auth/backchannel-logout', { method: 'POST', form, ...JSON_ONLY })
  expect([response.status, await status([browser])]).toEqual([200, OUT])
})
