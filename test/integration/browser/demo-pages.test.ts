import { follow, useBrowser } from '../../support/browser'
import { startExampleApp } from '../../support/example-app'
import { listen } from '../../support/harness'
import {
  DASHBOARD,
  mainText,
  openServers,
  secondTab,
  signIn,
  startDemo,
  startPortal,
} from '../../support/portal'

const open = useBrowser()
let app

beforeAll(async () => void (app = await startExampleApp()))
afterAll(() => app?.stop())

async function onProject(project, account = 'demo-member', way?) {
  const page = await signIn(await open(), app.url, account, way)
  await follow(page, project, `Project ${project}`)
  return page
}

describe('a form', () => {
  test.each(['WebSSO', 'OpenID Connect'])(
    'does not run as a user who has since signed in with %s',
    async (way) => {
      const page = await onProject('shop', 'demo-member', way)
      const other = await secondTab(page, app.url)
      await follow(other, 'Log out', 'Sign in')
      await signIn(other, app.url, 'demo-admin', way)

      // Only demo-admin may delete a server.
      await follow(page, 'Delete a server', 'Refused')
      expect(await mainText(page)).toMatch(
        /Could not delete a server in project shop[^]*not from your current sign-in/,
      )
      expect(await page.locator('header').innerText()).toContain('demo-admin')
      await follow(page, 'Back to project shop', 'Project shop')
      await follow(page, 'Delete a server', 'Allowed')
    },
  )

  test('does not move a server as a user who has since signed in without a logout', async () => {
    const page = await signIn(await open(), app.url, 'demo-member')
    await openServers(page, 'staging')
    await follow(page, 'Move', 'Move a server')
    await follow(await secondTab(page, `${app.url}/oidc/login`), 'demo-admin', DASHBOARD)
    await follow(page, 'billing', 'Refused')
    expect(await mainText(page)).toContain('not from your current sign-in')
  })

  test('needs exactly its CSRF token', async () => {
    const page = await onProject('shop')
    const csrf = await page.locator('[name=csrf]').first().inputValue()
    const headers = { 'Content-Type': 'application/x-www-form-urlencoded' }
    const post = async (data?) =>
      (await page.request.post(`${page.url()}/restart`, data && { headers, data })).status()
    for (const data of [
      undefined,
      'csrf=',
      `csrf=${csrf}x`,
      `csrf=${csrf}&csrf=${csrf}`,
      `csrf=${'é'.repeat(csrf.length)}`,
    ])
      expect([data, await post(data)]).toEqual([data, 403])
    expect(await post(`csrf=${csrf}`)).toBe(200)
  })

  test('needs no CSRF token from a client that sends its token in a header', async () => {
    const { url, shop, token } = await startPortal()
    const post = (headers) => fetch(`${url}/projects/${shop.id}/restart`, { method: 'POST', headers })
    expect([(await post({ 'X-Auth-Token': token() })).status, (await post({})).status]).toEqual([200, 401])
  })
})

describe('an error page', () => {
  test('names the refused action and its project, and links back', async () => {
    const page = await onProject('billing')
    await follow(page, 'Delete a server', 'Refused')
    expect(await mainText(page)).toContain('Could not delete a server in project billing.')
    await follow(page, 'Back to project billing', 'Project billing')
  })

  test('gives only the id of a project that the user cannot open', async () => {
    const { url, billing } = await startPortal()
    const page = await signIn(await open(), url, 'alice')
    expect((await page.goto(`${url}/projects/${billing.id}`)).status()).toBe(403)
    expect(await mainText(page)).toContain(`Could not open project ${billing.id}.`)
    await follow(page, 'Back to the start page', DASHBOARD)
  })

  test('names the action when the compute service fails, and offers to try again', async () => {
    const { url, compute } = await startPortal()
    const page = await signIn(await open(), url, 'alice')
    await follow(page, 'shop', 'Project shop')
    compute.status = 500
    await follow(page, 'List servers', 'Not available')
    expect(await mainText(page)).toMatch(/Could not list the servers of project shop[^]*Back to project shop/)
    compute.status = 200
    await follow(page, 'Try again', 'Servers')
  })

  test('names the action when the IAM is down, and offers to try again', async () => {
    const { url, iam, billing } = await startPortal()
    const page = await signIn(await open(), url, 'alice')
    iam.setOutage('down')
    const response = await page.goto(`${url}/projects/${billing.id}/servers`)
    expect([response.status(), response.headers()['retry-after']]).toEqual([503, expect.any(String)])
    expect(await mainText(page)).toContain(`Could not list the servers of project ${billing.id}.`)
    await follow(page, 'Back to the start page', 'Not available')
    await page.getByText('Could not list your projects.').waitFor()
    iam.setOutage(null)
    await follow(page, 'Try again', DASHBOARD)
  })
})

describe('a wrong address', () => {
  test("that is an action's leads to the action's page, and does nothing", async () => {
    const page = await onProject('shop')
    const shop = page.url()
    for (const [address, title] of [
      [`${shop}/restart`, 'Project shop'],
      [`${shop}/delete`, 'Project shop'],
      [`${app.url}/logout`, DASHBOARD],
    ]) {
      await page.goto(address)
      expect(await page.title()).toBe(title)
    }
  })

  test.each([
    ['/nowhere', 404],
    ['/auth/logout', 404],
    ['/%', 404],
    ['/projects/%', 400],
    ['/projects/a/servers/%E0%A4/move', 400],
  ])("such as %s gets the app's own page", async (path, status) => {
    const page = await open()
    expect((await page.goto(app.url + path)).status()).toBe(status)
    expect(await page.content()).not.toMatch(/URIError|node_modules|Cannot GET/)
    await follow(page, 'Back to the start page', 'Sign in')
  })

  test.each([
    ['/api/nowhere', 404],
    ['/api/projects/%/servers', 400],
  ])('such as %s gets JSON', async (path, code) => {
    const response = await fetch(app.url + path)
    expect([response.status, await response.json()]).toEqual([
      code,
      { error: { code, message: expect.any(String) } },
    ])
  })

  test.each([{}, { OS_IDENTITY_PROVIDER: 'ACME' }])(
    'is handled when no sign-in is set up: %j',
    async (settings) => {
      const { url } = await startDemo({
        OS_AUTH_URL: await listen(() => {}),
        OS_DOMAIN_ID: 'a1',
        ...settings,
      })
      const response = await fetch(`${url}/nowhere`)
      expect([response.status, await response.text()]).toEqual([
        404,
        expect.stringContaining('There is nothing at'),
      ])
    },
  )
})

test('a form that is too large gets no stack trace', async () => {
  const response = await fetch(`${app.url}/projects/a/restart`, {
    method: 'POST',
    body: new URLSearchParams({ csrf: 'x'.repeat(200_000) }),
  })
  expect([response.status, await response.text()]).toEqual([
    413,
    expect.stringContaining('the form is not valid'),
  ])
})

describe('the start page', () => {
  test('follows returnTo for a user who has signed in from another tab', async () => {
    const shop = (await onProject('shop')).url()
    const page = await open()
    await page.goto(`${shop}/servers?a=1`)
    expect(await page.title()).toBe('Sign in')
    await signIn(await page.context().newPage(), app.url, 'demo-member')
    await page.reload()
    expect(page.url()).toBe(`${shop}/servers?a=1`)
  })

  test('follows no returnTo that leaves the app', async () => {
    const page = await signIn(await open(), app.url, 'demo-member')
    const { host } = new URL(await listen((_req, res) => res.end()))
    const tricks = [
      `http://${host}/`,
      `//${host}`,
      `/\\${host}`,
      `/\t/${host}`,
      `${app.url}@${host}`,
      `blob:${app.url}/a`,
      'http://',
      'javascript:1',
    ]
    const locationFor = async (returnTo) =>
      (await page.request.get(app.url, { params: { returnTo }, maxRedirects: 0 })).headers().location
    for (const trick of tricks) expect([trick, await locationFor(trick)]).toEqual([trick, '/scopes'])
    expect(await locationFor(`/.//${host}`)).toBe(`${app.url}//${host}`)
  })

  test.each(['WebSSO', 'OpenID Connect'])('confirms a logout from %s, and only a logout', async (way) => {
    const page = await onProject('shop', 'demo-member', way)
    await follow(page, 'Log out', 'Sign in')
    expect(await page.getByRole('status').innerText()).toContain('You have logged out.')
    await page.goto(`${app.url}/scopes`)
    expect(await mainText(page)).not.toContain('logged out')
  })
})

describe("a project's servers", () => {
  test('are the same for a reader on the page and in the API', async () => {
    const page = await onProject('billing')
    const api = `${page.url().replace('/projects/', '/api/projects/')}/servers`
    await follow(page, 'List servers', 'Servers')
    const response = await fetch(api, {
      headers: { 'X-Auth-Token': /Token: (\S+)"/.exec(app.curlLines[0])[1] },
    })
    expect(await page.locator('td:first-child').allInnerTexts()).toEqual(['invoices'])
    expect(await response.json()).toMatchObject({ servers: [{ name: 'invoices', status: 'ACTIVE' }] })
  })

  test('are refused on the page and in the API if the compute service refuses', async () => {
    const { url, shop, compute, token } = await startPortal()
    compute.status = 403
    const page = await signIn(await open(), url, 'alice')
    const onPage = await page.goto(`${url}/projects/${shop.id}/servers`)
    const inApi = await fetch(`${url}/api/projects/${shop.id}/servers`, {
      headers: { 'X-Auth-Token': token() },
    })
    expect([onPage.status(), inApi.status]).toEqual([403, 403])
  })

  test('keep each status on one line beside a long name at 390 px', async () => {
    const { url, compute } = await startPortal()
    compute.servers = [
      { id: 's1', name: 'x'.repeat(200), status: 'VERIFY_RESIZE' },
      { id: 's2', name: 'a', status: 'ERROR' },
    ]
    const page = await signIn(await open({ viewport: { width: 390, height: 800 } }), url, 'alice')
    await openServers(page, 'shop')
    const lineCounts = await page.locator('th, td + td > *').evaluateAll((all) =>
      all.map((element) => {
        const range = element.ownerDocument.createRange()
        range.selectNodeContents(element)
        return range.getClientRects().length
      }),
    )
    expect(lineCounts).toEqual(Array(7).fill(1))
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(390)
  })
})

test("a domain's page says that servers belong to projects", async () => {
  const page = await signIn(await open(), app.url, 'demo-admin')
  await follow(page, 'acme', 'Domain acme')
  await page.goto(`${page.url()}/servers`)
  expect(await page.title()).toBe('Domain acme')
  expect(await mainText(page)).toContain('Servers belong to projects.')
  expect(await mainText(page)).not.toMatch(/This project|a server/)
})

test('the session cookie is Secure behind a proxy that ends TLS', async () => {
  const { url } = await startDemo()
  const cookieWith = async (headers) =>
    (await fetch(`${url}/auth/login`, { headers, redirect: 'manual' })).headers
      .getSetCookie()
      .find((it) => it.startsWith('connect.sid'))
  expect(await cookieWith({ 'X-Forwarded-Proto': 'https' })).toContain('Secure')
  expect(await cookieWith({})).not.toContain('Secure')
})
