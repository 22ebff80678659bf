import passport from 'passport'
import { Strategy as BearerStrategy } from 'passport-http-bearer'
import { answerRefusals } from 'passport-scoped-token'
import { movableClock, outcome, showUser } from '../support/harness'
import { JSON_ONLY, landing } from './client'
import { startInstances } from './instances'
import { ROUTERS, startSite } from './site'

const format = (name) => (error, _req, res) => res.json({ [name]: error.code })
const strategy = { onRefusal: format('own') }

describe.each(ROUTERS)("%s: redirectToSignIn and Passport's error", (kind) => {
  function routes(app, { iam, sso, world }) {
    const authenticator = new passport.Passport()
    authenticator.use(iam).use(new BearerStrategy((_token, done) => done(null, false)))
    const guard = (names, tokenScope = world.inShop) =>
      authenticator.authenticate(names, { session: false, failWithError: true, tokenScope })
    app.all('/me', guard('scoped-token'), showUser)
    app.get('/chain', guard(['bearer', 'scoped-token']), showUser)
    app.get('/billing', guard('scoped-token', world.inBilling))
    app.get('/other', guard('bearer'))
    app.use(sso.redirectToSignIn, answerRefusals())
  }

  test.each(['/me', '/chain'])(
    '%s leads to sign-in, and does so again after the token expires',
    async (path) => {
      const { browser } = await startSite(kind, { routes })
      const { status, headers } = await browser.send(path)
      expect([status, headers['www-authenticate']]).toEqual([303, undefined])
      expect(landing(await browser.signInAt(path))).toBe(`200 ${path}`)
      movableClock().advance(3601)
      expect(await browser.signInAt(path)).toMatchObject({ status: 200, tries: 1 })
    },
  )

  test('an API client gets the reason and every challenge, and a form gets its page', async () => {
    const { browser } = await startSite(kind, { routes })
    const response = await browser.send('/chain', JSON_ONLY)
    expect(outcome(response)).toBe('401 missing_token')
    expect(response.headers['www-authenticate']).toBe('Bearer realm="Users", Bearer reason="missing_token"')
    expect((await browser.send('/me', { method: 'POST' })).text).toContain('The form was not submitted')
  })

  test("a 403 and another strategy's 401 go to the next handler", async () => {
    const { browser } = await startSite(kind, { routes })
    expect(await browser.send('/other')).toMatchObject({ status: 401, body: { passedOn: 'Unauthorized' } })
    expect(outcome(await browser.signInAt('/billing'))).toBe('403 scope_denied')
  })
})

describe.each(ROUTERS)('%s: onRefusal', (kind) => {
  test('responds to API clients, while a browser still gets a page', async () => {
    const { browser } = await startSite(kind, { strategy })
    expect(await browser.send('/auth/callback', JSON_ONLY)).toMatchObject({
      status: 403,
      body: { own: 'forbidden' },
    })
    expect((await browser.send('/auth/logout', { method: 'POST', ...JSON_ONLY })).body).toEqual({
      own: 'forbidden',
    })
    expect(await browser.send('/a', JSON_ONLY)).toMatchObject({
      status: 401,
      headers: { 'www-authenticate': 'Bearer reason="missing_token"' },
      body: { own: 'missing_token' },
    })
    expect((await browser.send('/auth/logout', { method: 'POST' })).text).toContain(
      '<h1>Logout did not finish',
    )
  })

  test("is the router's own strategy's, although another strategy has handled the request", async () => {
    for (const [own, expected] of [
      [strategy, { own: 'forbidden' }],
      [{}, { error: expect.objectContaining({ reason: 'forbidden' }) }],
    ]) {
      const before = (app) => app.use((req, res, next) => other(req, res, next))
      const { browser, world } = await startSite(kind, { strategy: own, before })
      const other = world.auth({ onRefusal: format('other') }).requireScope(world.inShop, { optional: true })
      expect((await browser.send('/auth/callback', JSON_ONLY)).body).toEqual(expected)
    }
  })

  test.each([
    [strategy, 'own'],
    [{}, 'other'],
  ])("redirectToSignIn prefers it to the refusing strategy's", async (own, name) => {
    const routes = (app, { world }) =>
      app.get(
        '/api',
        world.auth({ onRefusal: format('other'), failWithError: true }).requireScope(world.inShop),
      )
    const { browser } = await startSite(kind, { strategy: own, routes })
    expect((await browser.send('/api', JSON_ONLY)).body).toEqual({ [name]: 'missing_token' })
  })

  test.each([
    ['with failWithError', { ...strategy, failWithError: true }],
    ['if it calls next', { onRefusal: (_error, _req, _res, next) => next() }],
  ])("%s, the app's error handler gets a route's error", async (_case, options) => {
    const { browser } = await startSite(kind, { strategy: options })
    expect((await browser.send('/auth/callback', JSON_ONLY)).body).toEqual({
      code: 'forbidden',
      passedOn: expect.any(String),
    })
  })
})

test('onRefusal never responds to a back-channel logout', async () => {
  const metadata = (issuer) => ({ jwks_uri: `${issuer}/missing` })
  const { newBrowser, provider } = await startInstances({ backchannelLogout: true }, { strategy, metadata })
  const post = (logout_token) =>
    newBrowser()[0].send('/auth/backchannel-logout', { method: 'POST', form: { logout_token }, ...JSON_ONLY })
  expect(await post('text')).toMatchObject({ status: 400, body: { error: 'invalid_request' } })
  expect(outcome(await post(provider.logoutToken({ sid: 'one' })))).toBe('502 iam_bad_response')
})
