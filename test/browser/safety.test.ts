import { hash } from 'node:crypto'
import { movableClock, outcome, times } from '../support/harness'
import { JSON_ONLY, landing } from './client'
import { ROUTERS, startSite } from './site'

const loginCookieOf = (browser) => [...browser.cookies].find(([name]) => name.includes('-login-'))

test('each login has its own state, nonce and challenge, and its URL does not reveal the verifier', async () => {
  const { newBrowser } = await startSite('oidcSignIn')
  const proofsOfLogin = async () => {
    const query = new URL((await newBrowser().send('/auth/login')).location).searchParams
    return ['state', 'nonce', 'code_challenge'].map((name) => query.get(name))
  }
  const proofs = [...(await proofsOfLogin()), ...(await proofsOfLogin())]
  const challenges = proofs.map((proof) => hash('sha256', proof, 'base64url'))
  expect(new Set([...proofs, ...challenges]).size).toBe(12)
})

test.each([
  ['without __Host-, as a sibling host could set it', (name) => name.replace('__Host-', '')],
  ["under another login's name", (name) => name.replace(/login-.*/, 'login-AAAAAAAA')],
])('a login cookie %s cannot finish a login', async (_case, rename) => {
  const { browser, newBrowser } = await startSite('oidcSignIn')
  const { location } = await browser.pickAccount(await browser.open('/a'), '/auth/callback')
  const [[name, secret], other] = [loginCookieOf(browser), newBrowser()]
  other.cookies.set(rename(name), secret)
  expect(outcome(await other.send(location, JSON_ONLY))).toBe('403 forbidden')
  expect(landing(await browser.open(location))).toBe('200 /a')
})

test('a callback with sixty login cookies looks up only forty in the store', async () => {
  const { browser, newBrowser, store } = await startSite('oidcSignIn')
  for (const other of times(60, () => newBrowser())) {
    await other.send('/auth/login')
    browser.cookies.set(...loginCookieOf(other))
  }
  const get = jest.spyOn(store, 'get')
  await browser.send('/auth/callback?state=x', JSON_ONLY)
  expect(get).toHaveBeenCalledTimes(40)
})

test('a ticket expires after a minute, also in a store that keeps records longer', async () => {
  const { browser, store, world } = await startSite('webSso')
  const keep = store.set.bind(store)
  store.set = (id, record, done) => keep(id, { ...record, cookie: { originalMaxAge: null } }, done)
  await browser.send('/auth/login')
  const headers = { origin: new URL(world.iam.url).origin }
  const form = { token: world.token() }
  const { location } = await browser.send('/auth/callback', {
    method: 'POST',
    headers,
    form,
    crossSite: true,
  })
  movableClock().advance(61)
  expect(outcome(await browser.send(location, JSON_ONLY))).toBe('403 forbidden')
})

describe.each(ROUTERS)('%s', (kind) => {
  test('a logout leaves no token in the store', async () => {
    const { browser, store } = await startSite(kind)
    expect(landing(await browser.signInAt('/a'))).toBe('200 /a')
    await browser.logOut()
    expect(Object.keys(store.sessions)).toEqual([])
  })

  test('a return address of over 2,000 characters is not kept', async () => {
    const { browser } = await startSite(kind)
    expect(landing(await browser.signInAt(`/auth/login?returnTo=/a?${'x'.repeat(2000)}`))).toBe('200 /')
  })

  test("another site's logout does not replace the session cookie", async () => {
    const { browser } = await startSite(kind, { sessions: { saveUninitialized: true } })
    await browser.signInAt('/a')
    const headers = { origin: 'https://other.example.com' }
    const { status } = await browser.send('/auth/logout', { method: 'POST', headers, crossSite: true })
    expect([status, await browser.isSignedIn()]).toEqual([403, true])
  })

  test.each([
    [{}, 'has no Origin header'],
    [{ origin: 'https://other.example.com' }, 'came from another site'],
  ])('a logout with the headers %j is told that it %s', async (headers, cause) => {
    const { browser } = await startSite(kind)
    await browser.signInAt('/a')
    const { status, text } = await browser.send('/auth/logout', { method: 'POST', headers })
    expect([status, text, await browser.isSignedIn()]).toEqual([403, expect.stringContaining(cause), true])
  })

  test('the redirects of a login and a logout forbid caching', async () => {
    const { browser } = await startSite(kind)
    const responses = [await browser.send('/auth/login'), await browser.logOut()]
    expect(responses.map(({ headers }) => headers['cache-control'])).toEqual(['no-store', 'no-store'])
  })
})

test('an error page escapes its link, loads no resources, and sends no referrer to other sites', async () => {
  const { browser } = await startSite('webSso', { options: { afterLogoutPath: '/"><b>' } })
  const { text, headers } = await browser.send('/auth/logout', { method: 'POST' })
  expect(text).toContain('href="/&#34;&#62;&#60;b&#62;"')
  expect(headers).toMatchObject({
    'content-security-policy': expect.stringMatching(/^default-src 'none';/),
    'referrer-policy': 'no-referrer',
  })
})
