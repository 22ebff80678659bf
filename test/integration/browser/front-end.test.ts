import express from 'express'
import session from 'express-session'
import { fromSession } from 'passport-scoped-token'
import { oidcSignIn } from 'passport-scoped-token/oidc'
import { webSso } from 'passport-scoped-token/websso'
import { useBrowser } from '../../support/browser'
import { listen, showUser, startWorld } from '../../support/harness'

const open = useBrowser()
const onLocalhost = (origin) => origin.replace('127.0.0.1', 'localhost')

/** An API and front ends on other ports. To a browser, `localhost` and `127.0.0.1` are different sites. */
async function start(kind, options = {}) {
  const { iam: cloud, auth, user, inShop } = await startWorld()
  const app = express()
  const api = onLocalhost(await listen(app))
  const pages = express().use((_req, res) =>
    res.send(
      `<h1>Front end</h1><form method="post" action="${api}/auth/logout"><button>Log out</button></form>`,
    ),
  )
  const otherSite = await listen(pages)
  const [front, stranger] = [onLocalhost(otherSite), onLocalhost(await listen(pages))]
  const appOrigins = [front, otherSite]
  const shared = {
    callbackUrl: `${api}/auth/callback`,
    appOrigins,
    afterLogoutPath: `${front}/bye`,
    ...options,
  }
  cloud.addAccount(user())
  for (const url of [shared.callbackUrl, shared.afterLogoutPath]) cloud.trustCallback(url)
  const iam = auth({ tokenFrom: fromSession(), idTokens: [cloud.issuer] })
  const sso =
    kind === 'webSso'
      ? webSso(iam, { identityProvider: 'ACME', protocol: 'saml', ...shared })
      : oidcSignIn(iam, { issuer: cloud.issuer.issuer, clientId: cloud.issuer.audience, ...shared })

  // This is the CORS set-up that the manual shows.
  app.use((req, res, next) => {
    const origin = req.get('Origin') ?? ''
    res.vary('Origin')
    if (!appOrigins.includes(origin)) return next()
    res.set({
      'Access-Control-Allow-Origin': origin,
      'Access-Control-Allow-Credentials': 'true',
      'Access-Control-Allow-Headers': 'Content-Type',
      'Access-Control-Allow-Methods': 'GET, POST, PUT, PATCH, DELETE',
      'Access-Control-Expose-Headers': 'Location, Retry-After',
    })
    if (req.method === 'OPTIONS') res.sendStatus(204)
    else next()
  })
  app.use(session({ secret: 'test', resave: false, saveUninitialized: false, cookie: { sameSite: 'lax' } }))
  app.use(sso.router)
  app.all('/me', iam.requireScope(inShop, { failWithError: true }), showUser)
  app.use(sso.redirectToSignIn)

  const page = await open()
  const call = (path, init = {}) =>
    page.evaluate(
      async ([url, given]) => {
        const response = await fetch(url, { credentials: 'include', ...given })
        return {
          status: response.status,
          location: response.headers.get('Location'),
          body: await response.json(),
        }
      },
      [api + path, init],
    )
  async function signIn(returnTo = `${front}/`) {
    await page.goto(`${api}/auth/login?returnTo=${encodeURIComponent(returnTo)}`)
    await page.click('button[name=account]')
    await page.getByRole('heading', { name: 'Front end' }).waitFor()
  }
  return { cloud, page, call, signIn, front, stranger, otherSite }
}

describe.each([
  ['webSso', {}],
  ['oidcSignIn', { logoutAtProvider: true }],
])('a front end on a sibling origin, with %s', (kind, options) => {
  test('signs in, calls the API, and logs out by script and by form', async () => {
    const { page, call, signIn, front } = await start(kind, options)
    await page.goto(front)
    expect((await call('/me')).status).toBe(401)
    await signIn(`${front}/servers?owner=CORP\\ann#a\\b`)
    expect(decodeURI(page.url())).toBe(`${front}/servers?owner=CORP\\ann#a\\b`)
    const put = { method: 'PUT', headers: { 'Content-Type': 'application/json' }, body: '{}' }
    expect((await call('/me', put)).body.name).toBe('alice')

    await page.goto((await call('/auth/logout', { method: 'POST' })).body.logoutUrl)
    expect([page.url(), (await call('/me')).status]).toEqual([`${front}/bye`, 401])

    await signIn()
    await page.click('button')
    await page.waitForURL(`${front}/bye`)
    expect((await call('/me')).status).toBe(401)
  })

  test('an unlisted origin cannot log out, and a listed one on another site is told why it cannot', async () => {
    const { page, call, signIn, front, stranger, otherSite } = await start(kind, options)
    await signIn()
    await page.goto(stranger)
    await page.click('button')
    await page.getByText('came from another site').waitFor()
    await page.goto(otherSite)
    expect((await call('/auth/logout', { method: 'POST' })).body.error.message).toContain('appOrigins')
    await page.goto(front)
    expect((await call('/me')).status).toBe(200)
  })
})

test("while the IAM is down, the front end can read the provider's logout URL", async () => {
  const { cloud, call, signIn } = await start('oidcSignIn', { logoutAtProvider: true })
  await signIn()
  cloud.setOutage('down')
  expect(await call('/auth/logout', { method: 'POST' })).toMatchObject({
    status: 503,
    location: expect.stringContaining(`${cloud.issuer.issuer}/logout?`),
  })
})
