import session from 'express-session'
import { webSso } from 'passport-scoped-token/websso'
import { movableClock, startWorld } from '../support/harness'
import { APP, isPicker, landing } from './client'
import { ROUTERS, startSite } from './site'

/** Apps at `/a`, `/b` and `/c`, each with its own session cookie. Their browsers share one set of cookies. */
async function startApps(kind, changes = {}) {
  const [world, cookies, apps] = [await startWorld(), new Map(), []]
  for (const name of ['a', 'b', 'c']) {
    const [page, callbackUrl] = [`/${name}/page`, `${APP}/${name}/auth/callback`]
    const routes = (app, { iam }) =>
      app.get(page, iam.requireScope(world.inShop, { failWithError: true }), (_req, res) => res.end())
    world.iam.trustCallback(callbackUrl)
    const site = await startSite(kind, {
      world,
      routes,
      options: { callbackUrl },
      sessions: { name },
      ...changes,
    })
    apps.push({ page, browser: site.newBrowser({ cookies }) })
  }
  return apps
}

describe.each(ROUTERS)('apps with %s on one host', (kind) => {
  test('sign in one after another, each in two tabs', async () => {
    for (const { page, browser } of await startApps(kind)) {
      const tabs = [await browser.open(page), await browser.open(page)]
      for (const tab of tabs) expect(landing(await browser.pickAccount(tab))).toBe(`200 ${page}`)
    }
  })

  test('each get their own login retry', async () => {
    const apps = await startApps(kind)
    for (const app of apps) app.tab = await app.browser.open(app.page)
    movableClock().advance(601)
    for (const app of apps) app.tab = await app.browser.pickAccount(app.tab)
    expect(apps.map(({ tab }) => isPicker(tab))).toEqual([true, true, true])
    for (const { browser, page, tab } of apps)
      expect(landing(await browser.pickAccount(tab))).toBe(`200 ${page}`)
  })

  test("a logout at one leaves another's sign-in and a third one's login alone", async () => {
    const [a, b, c] = await startApps(kind)
    for (const { browser, page } of [a, b]) await browser.signInAt(page)
    const tab = await c.browser.open(c.page)
    await a.browser.send('/a/auth/logout', { method: 'POST', headers: { origin: APP } })
    expect(landing(await b.browser.open(b.page))).toBe('200 /b/page')
    expect(landing(await c.browser.pickAccount(tab))).toBe('200 /c/page')
    expect(isPicker(await a.browser.open(a.page))).toBe(true)
  })

  test("a second tab gets the session's data although another app's session cookie comes first", async () => {
    const { browser, newBrowser } = await startSite(kind)
    await browser.signInAt('/a')
    await browser.send('/note?text=draft', { method: 'POST' })
    movableClock().advance(3601)
    const tabs = [await browser.open('/a'), await browser.open('/a')]
    const second = newBrowser({ cookies: new Map([['other', 's%3Aid.signature'], ...browser.cookies]) })
    await browser.pickAccount(tabs[0])
    await second.pickAccount(tabs[1])
    expect((await second.send('/note')).body.note).toBe('draft')
  })

  test("with one session store, a first sign-in does not get the data of another app's second tab", async () => {
    const [a, b] = await startApps(kind, { store: new session.MemoryStore() })
    await a.browser.signInAt(a.page)
    await a.browser.send('/note?text=draft', { method: 'POST' })
    const oldCookie = a.browser.cookies.get('a')
    await a.browser.signInAt('/a/auth/login')
    a.browser.cookies.set('a', oldCookie)
    expect(landing(await b.browser.signInAt(b.page))).toBe(`200 ${b.page}`)
    expect((await b.browser.send('/note')).body).toEqual({})
  })

  test('a login retry that release 0.3 began is not taken for a browser without cookies', async () => {
    const { browser } = await startSite(kind)
    expect(landing(await browser.signInAt('/auth/login?returnTo=/b&retry=1'))).toBe('200 /b')
  })
})

test('apps on two ports of one host have different cookies', async () => {
  async function marksAt(origin) {
    const routes = (app, { iam, sso, world }) =>
      app.get('/own', async (req, res) => {
        await sso.signIn(req, await iam.federate({ idToken: world.iam.mintIdToken(world.user()) }))
        res.end()
      })
    const { browser } = await startSite('webSso', {
      routes,
      options: { callbackUrl: `${origin}/auth/callback` },
    })
    await browser.send('/own')
    await browser.send('/auth/callback', { crossSite: true })
    return [...browser.cookies.keys()].filter((name) => name.includes('scoped-token'))
  }
  expect(new Set([...(await marksAt(APP)), ...(await marksAt(`${APP}:8443`))]).size).toBe(4)
})

test.each([
  ['their own session stores', () => ({})],
  ['one session store', () => ({ store: new session.MemoryStore() })],
])("with %s, an app leaves another app's WebSSO ticket alone", async (_case, changes) => {
  const [a, b] = await startApps('webSso', changes())
  for (const app of [a, b])
    app.callback = (
      await app.browser.pickAccount(await app.browser.open(app.page), '/auth/callback')
    ).location
  const retry = await a.browser.open(a.callback)
  expect(isPicker(retry)).toBe(true)
  expect(landing(await b.browser.open(b.callback))).toBe('200 /b/page')
  expect(landing(await a.browser.pickAccount(retry))).toBe('200 /a/page')
})

test('two routers with one sign-in page still stop a redirect loop', async () => {
  const options = { signInPath: '/choose' }
  const routes = (app, { iam, world }) => {
    const callbackUrl = `${APP}/second/callback`
    world.iam.trustCallback(callbackUrl)
    app.use(webSso(iam, { identityProvider: 'ACME', protocol: 'saml', callbackUrl, ...options }).router)
    app.get('/choose', (_req, res) => res.redirect('/second/login?returnTo=/a'))
  }
  const { newBrowser } = await startSite('oidcSignIn', { options, routes })
  const page = await newBrowser({ keeps: (name) => name !== 'connect.sid' }).signInAt('/a')
  expect(page).toMatchObject({ status: 401, tries: 2 })
})
