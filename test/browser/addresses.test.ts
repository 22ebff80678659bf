import { once } from 'node:events'
import { request } from 'node:http'
import express from 'express'
import { outcome, times } from '../support/harness'
import { seededRandom } from '../support/random'
import { APP, JSON_ONLY, landing, SCRIPT } from './client'
import { startInstances } from './instances'
import { ROUTERS, startSite } from './site'

const FRONT = 'https://www.example.com'
const withFront = { appOrigins: [FRONT] }

/** Sends the request target exactly as it is given. */
async function sendRaw(backend, path, method = 'GET') {
  const [response] = await once(
    request(backend, { path, method, headers: { accept: 'text/html' } }).end(),
    'response',
  )
  return { status: response.resume().statusCode, location: response.headers.location }
}

/** Returns the `Location` header with which a login for this return address ends. */
async function endOfLogin(browser, returnTo) {
  const login = `/auth/login?returnTo=${encodeURIComponent(returnTo)}`
  const { location } = await browser.open(login, {}, '/auth/callback')
  return (await browser.send(location)).headers.location
}

describe('return addresses', () => {
  describe.each(ROUTERS)('%s', (kind) => {
    test.each([
      ['/a?owner=CORP\\ann', 'owner', 'CORP\\ann'],
      ['/a?path=\\\\server\\share', 'path', '\\\\server\\share'],
      ['/A/?q=100%', 'q', '100%'],
      ['/a?q={"ü":[1|2]}', 'q', '{"ü":[1|2]}'],
      ['/a?q=%2F%2F%0A%26', 'q', '//\n&'],
    ])('a sign-in from %s ends there', async (address, name, value) => {
      const page = await (await startSite(kind)).browser.signInAt(address)
      expect([page.status, new URL(page.url).searchParams.get(name)]).toEqual([200, value])
    })
  })

  test.each([
    ['/a#CORP\\ann', '/a#CORP\\ann'],
    ['HTTPS://APP.example.com:443/a?x=\\', '/a?x=\\'],
    [FRONT, `${FRONT}/`],
    [`${FRONT}/servers?x=1#top`, `${FRONT}/servers?x=1#top`],
    ['https://ann:secret@www.example.com/a', `${FRONT}/a`],
    ...[
      '/\\other.example?',
      '/a\\b',
      '/?\n',
      `${APP}//other.example`,
      `${APP}/.//other.example`,
      `${FRONT}//other.example`,
      `${FRONT}.other.example/`,
      `${FRONT}@other.example/`,
      `${FRONT}:8443/`,
      `blob:${FRONT}/id`,
      'http://www.example.com/',
      '//www.example.com/',
    ].map((refused) => [refused, '/']),
  ])('%j leads to %s', async (returnTo, expected) => {
    const [browser] = (await startInstances(withFront)).newBrowser()
    expect(decodeURI(await endOfLogin(browser, returnTo))).toBe(expected)
  })

  test("the link back to a form does not turn the form's path into a host", async () => {
    const { browser } = await startSite('webSso')
    const { text } = await browser.send('/form', {
      method: 'POST',
      headers: { referer: `${APP}//other.example` },
    })
    expect(text).toContain('href="/auth/login?returnTo=%2F"')
  })

  test("whatever the address, a browser ends on one of the app's origins", async () => {
    const random = seededRandom(23)
    const pick = (list) => list[Math.floor(random() * list.length)]
    const starts = [
      '',
      '/',
      '/',
      '/',
      APP,
      `${APP}/`,
      FRONT,
      `${FRONT}/`,
      'https:',
      ' ',
      'blob:',
      'javascript:',
    ]
    const parts = [...'///\\\\\\??##@:.;% \t\n\r\0ü／＼。\u2028', '..', '%2f', '%5C', '%09', '%2e', 'a', APP]
    const addresses = times(500, () => {
      const middle = times(Math.floor(random() * 5), () =>
        pick(random() < 0.5 ? ['/', '\\', '/.'] : parts),
      ).join('')
      return pick(starts) + middle + pick(['other.example', 'other.example', '/a', ''])
    })
    const { newBrowser } = await startInstances(withFront)
    const accepted = new Set()
    const [browser] = newBrowser()
    for (const address of addresses) {
      const location = await endOfLogin(browser, address)
      // A browser resolves a redirect by the URL standard, as this class does.
      const { origin, username } = new URL(location, `${APP}/auth/callback`)
      expect([address, [APP, FRONT].includes(origin), username]).toEqual([address, true, ''])
      if (location !== '/') accepted.add(location)
    }
    expect(accepted.size).toBeGreaterThan(50)
  }, 180_000)

  test.each([
    ['http://app.example.com/a?x=1', '/a?x=1'],
    ['HTTPS://other.example:8443/a', '/a'],
  ])("the request target %s, in a proxy's absolute form, returns to %s", async (target, returnTo) => {
    for (const strippedPrefix of ['', '/console']) {
      const { backend } = await startSite('webSso', { options: { strippedPrefix } })
      expect((await sendRaw(backend, target)).location).toBe(
        `${strippedPrefix}/auth/login?returnTo=${encodeURIComponent(strippedPrefix + returnTo)}`,
      )
    }
  })
})

describe("the routers' own paths", () => {
  test.each(['/', '/auth'])('mounted at %s, they match what an Express route matches', async (mountAt) => {
    const plain = express.Router().get('/plain/login', (_req, res) => res.sendStatus(303))
    const { backend } = await startSite('oidcSignIn', { mountAt, routes: (app) => app.use(plain) })
    const statuses = []
    for (const [method, target] of [
      ...['/@/login', '/@/LOGIN', '/@/login/', '/@/Login/?x=1', 'http://app.example.com/@/login/'],
      ...['/@/login//', '/@/%6Cogin', '/@%2Flogin', '/@/login;x', '/@/./login', '/@/login%', '/@/loginx'],
    ].flatMap((it) => ['GET', 'HEAD'].map((method) => [method, it]))) {
      const [own, expected] = await Promise.all(
        ['Auth', 'Plain'].map((name) => sendRaw(backend, target.replace('@', name), method)),
      )
      expect([method, target, own.status]).toEqual([method, target, expected.status])
      statuses.push(own.status)
    }
    expect(statuses).toEqual([...times(10, () => 303), ...times(14, () => 404)])
  })

  test.each(ROUTERS)('%s signs in and out although a proxy changes the paths', async (kind) => {
    const { browser } = await startSite(kind)
    const { location } = await browser.pickAccount(
      await browser.open('/Auth/Login/?returnTo=/b'),
      '/auth/callback',
    )
    expect((await browser.send(location, { method: 'HEAD' })).status).toBe(404)
    expect(landing(await browser.open(location.replace('/auth/callback', '/AUTH/callback/')))).toBe('200 /b')
    const logOut = (origin) => browser.send('/auth/Logout/', { method: 'POST', headers: { origin } })
    expect([(await logOut(FRONT)).status, await browser.isSignedIn()]).toEqual([403, true])
    expect([(await logOut(APP)).status, await browser.isSignedIn()]).toEqual([303, false])
  })

  test('a callbackUrl with capitals is served', async () => {
    const { browser } = await startSite('webSso', { options: { callbackUrl: `${APP}/SSO/callback` } })
    expect((await browser.send('/SSO/login')).status).toBe(303)
  })

  test("the app keeps a sign-in page whose path only resembles the router's", async () => {
    const routes = (app) => app.get('/auth/Login', (_req, res) => res.send('choose'))
    const { browser } = await startSite('webSso', { options: { signInPath: '/auth/Login' }, routes })
    expect((await browser.open('/a')).text).toBe('choose')
  })

  test.each(['/büro', '/sign-in'])(
    'the guarded sign-in page %s causes an error, not a loop',
    async (signInPath) => {
      const routes = (app, { iam, world }) =>
        app
          .get(/^\/sign-in$/, (req, res) => res.redirect(req.url.replace('?', '/?')))
          .get(/^\/(?:b%C3|sign-in\/)/, iam.requireScope(world.inShop, { failWithError: true }))
      const { browser } = await startSite('webSso', { options: { signInPath }, routes })
      expect((await browser.open('/a')).body.passedOn).toContain('signInPath must be')
    },
  )
})

describe('appOrigins', () => {
  const fromFront = { origin: FRONT, 'sec-fetch-site': 'same-site' }

  test.each(ROUTERS)('with %s, only those exact origins may log out', async (kind) => {
    const { browser } = await startSite(kind, { options: withFront })
    await browser.signInAt('/a')
    for (const origin of ['https://docs.example.com', `${FRONT}:8443`, `${FRONT}.other.example`, 'null', ''])
      expect(outcome(await browser.logOut({ ...fromFront, ...JSON_ONLY.headers, origin }))).toBe(
        '403 forbidden',
      )
    expect(await browser.isSignedIn()).toBe(true)
    const { body, headers } = await browser.logOut({ ...fromFront, ...SCRIPT })
    expect([body, await browser.isSignedIn()]).toEqual([{ logoutUrl: `${APP}/` }, false])
    expect(headers['access-control-allow-origin']).toBeUndefined()
  })

  test('a logout from another site is refused if the browser withholds the session cookie', async () => {
    const origin = 'https://other.example'
    const { browser } = await startSite('webSso', {
      options: { appOrigins: [origin] },
      sessions: { saveUninitialized: true },
    })
    await browser.signInAt('/a')
    const post = { method: 'POST', headers: { origin, 'sec-fetch-site': 'cross-site' } }
    const page = await browser.send('/auth/logout', { ...post, crossSite: true })
    expect([page.status, page.text, await browser.isSignedIn()]).toEqual([
      403,
      expect.stringContaining('appOrigins'),
      true,
    ])
    expect([(await browser.send('/auth/logout', post)).status, await browser.isSignedIn()]).toEqual([
      303,
      false,
    ])
  })

  test('afterLogoutPath may be on one of them', async () => {
    const options = { ...withFront, afterLogoutPath: `${FRONT}/bye` }
    const { browser } = await startSite('webSso', { options })
    expect((await browser.logOut(fromFront)).location).toBe(`${FRONT}/bye`)
    expect((await browser.logOut(SCRIPT)).body).toEqual({ logoutUrl: `${FRONT}/bye` })
    const site = await startSite('oidcSignIn', { options: { ...options, logoutAtProvider: true } })
    const { searchParams } = new URL((await site.browser.logOut(fromFront)).location)
    expect(searchParams.get('post_logout_redirect_uri')).toBe(`${FRONT}/bye`)
  })

  test("a front end's form that was not submitted links to a login that returns to it", async () => {
    const { browser } = await startSite('webSso', { options: withFront })
    const { text } = await browser.send('/form', { method: 'POST', headers: { referer: `${FRONT}/edit` } })
    expect(text).toContain(`href="/auth/login?returnTo=${encodeURIComponent(`${FRONT}/edit`)}"`)
  })

  test('may be empty', async () => {
    const { browser } = await startSite('webSso', { options: { appOrigins: [] } })
    expect((await browser.logOut(fromFront)).status).toBe(403)
  })

  test.each([
    [FRONT],
    [[`${FRONT}/`]],
    [[`${FRONT}:443`]],
    [['https://*.example.com']],
    [['http://www.example.com']],
    [['www.example.com']],
    [['null']],
    [[undefined]],
  ])('throws for %j', (appOrigins) =>
    expect(startSite('webSso', { options: { appOrigins } })).rejects.toThrow('appOrigins must be'),
  )
})
