import { request } from 'node:http'
import { text } from 'node:stream/consumers'
import { follow, useBrowser } from '../../support/browser'
import { listen, sleep, startWorld, times } from '../../support/harness'
import {
  DASHBOARD,
  mainText,
  openServers,
  secondTab,
  signIn,
  startDemo,
  startPortal,
} from '../../support/portal'

const MARKUP = '<img src=x onerror=alert(1)>'
const open = useBrowser()

const cardsOn = async (page) =>
  (await page.locator('.card').allInnerTexts()).map((it) => it.replace(/\s+/g, ' ').trim())
const serversOn = (page) => page.locator('td:first-child').allInnerTexts()

describe('the dashboard', () => {
  test("shows the user's roles in each project and domain", async () => {
    const { url } = await startDemo()
    expect(await cardsOn(await signIn(await open(), url, 'demo-member'))).toEqual([
      'shop Project member reader',
      'billing Project reader',
      'staging Project member reader',
    ])
    expect(await cardsOn(await signIn(await open(), url, 'demo-admin'))).toContain('acme Domain te_admin')
    expect(await mainText(await signIn(await open(), url, 'demo-guest'))).toContain('no role anywhere')
  })

  test('shows the other projects when the IAM refuses one that it has listed', async () => {
    const { iam, acme, office, token } = await startWorld()
    const proxy = await listen(async (req, res) => {
      const body = await text(req)
      if (body.includes(office.id)) res.writeHead(401).end('{"error":{"code":401}}')
      else
        request(new URL(req.url, iam.url), { method: req.method, headers: req.headers }, (reply) =>
          reply.pipe(res.writeHead(reply.statusCode, reply.headers)),
        ).end(body)
    })
    const { url } = await startDemo({
      OS_AUTH_URL: `${proxy}/v3`,
      OS_DOMAIN_ID: acme.id,
      OS_IDENTITY_PROVIDER: 'ACME',
      WEBSSO_PROTOCOL: 'saml',
    })
    const page = await open({ extraHTTPHeaders: { 'X-Auth-Token': token() } })
    await page.goto(`${url}/scopes`)
    expect(await cardsOn(page)).toEqual([
      'shop Project member reader',
      expect.stringMatching(/^Büro 東京 Project .*no role/),
    ])
  })

  test('exchanges the token for only one page of projects at a time', async () => {
    const { url, iam, acme, staff } = await startPortal()
    times(25, (index) => iam.grant(staff, iam.addProject(`team-${99 - index}`, acme), ['reader']))
    const page = await signIn(await open(), url, 'alice')
    expect(
      iam.calls.filter(({ method, path }) => method === 'POST' && path.includes('/auth/tokens')),
    ).toHaveLength(12)

    const seen = await cardsOn(page)
    for (const number of [2, 3]) {
      await page.getByRole('link', { name: 'Next' }).click()
      await page.getByText(`Page ${number} of 3`).waitFor()
      seen.push(...(await cardsOn(page)))
    }
    expect(seen).toEqual(seen.toSorted((a, b) => a.localeCompare(b, 'en')))
    expect(new Set(seen.filter((card) => card.endsWith('reader'))).size).toBe(27)
    for (const [asked, shown] of [
      ['99', 3],
      ['-1', 1],
      ['x', 1],
      ['2.5', 2],
    ]) {
      await page.goto(`${url}/scopes?page=${asked}`)
      expect(await mainText(page)).toContain(`Page ${shown} of 3`)
    }
  })
})

describe('a move', () => {
  async function beginMove(page, project, server) {
    await openServers(page, project)
    await page.getByRole('link', { name: `Move ${server}` }).click()
    await page.getByRole('heading', { name: /Move a server|Refused/ }).waitFor()
    return page
  }

  test('takes a server to another project, and both live lists follow', async () => {
    const { url } = await startDemo()
    const page = await signIn(await open(), url, 'demo-member')
    const source = await secondTab(page, url)
    await openServers(source, 'shop')
    await beginMove(page, 'shop', 'web-2')
    expect(await page.locator('.card b').allInnerTexts()).toEqual(['billing', 'staging'])

    await follow(page, 'staging', 'Servers')
    expect(await mainText(page)).toContain('Moved web-2 to project staging.')
    await page.getByRole('row', { name: 'web-2 ACTIVE' }).waitFor()
    await source.getByText('web-2').waitFor({ state: 'detached' })
    expect([await serversOn(source), await serversOn(page)]).toEqual([
      ['web-1', 'database'],
      ['web-2', 'preview'],
    ])
  })

  test('needs the role in the target', async () => {
    const { url } = await startDemo()
    const page = await beginMove(await signIn(await open(), url, 'demo-member'), 'shop', 'web-1')
    await follow(page, 'billing', 'Refused')
    expect(await mainText(page)).toMatch(
      /Could not move web-1 from project shop to project billing[^]*missing_role/,
    )
    await follow(page, 'Back to project shop', 'Project shop')
    await follow(page, 'List servers', 'Servers')
    expect(await serversOn(page)).toContain('web-1')
  })

  test('needs the role in the source, and a server of the source', async () => {
    const { url } = await startDemo()
    const page = await signIn(await open(), url, 'demo-member')
    const [shop, billing, staging] = await page
      .locator('.card')
      .evaluateAll((all) => all.map((it) => it.href))
    const csrf = await (await secondTab(page, shop)).locator('[name=csrf]').first().inputValue()
    await beginMove(page, 'billing', 'invoices')
    expect(await mainText(page)).toContain('Could not move a server out of project billing.')

    const post = (to) => page.request.post(to, { form: { csrf, target: staging.split('/').pop() } })
    expect((await post(page.url())).status()).toBe(403)
    expect((await post(page.url().replace(billing, shop))).status()).toBe(404)
  })

  test("refuses a target that is missing, the source itself, not the user's, or another tenant's", async () => {
    const { url, iam, staff, shop, billing, foreignShop } = await startPortal()
    iam.grant(staff, foreignShop, ['admin'])
    const page = await beginMove(await signIn(await open(), url, 'alice'), 'Büro 東京', 'web-1')
    const csrf = await page.locator('[name=csrf]').first().inputValue()
    const statuses = []
    for (const target of ['', shop.id, billing.id, foreignShop.id]) {
      const response = await page.request.post(`${url}/projects/${shop.id}/servers/s1/move`, {
        form: { csrf, target },
      })
      statuses.push(response.status())
    }
    expect(statuses).toEqual([400, 400, 403, 403])
  })

  test('changes nothing on a real cloud, and says so', async () => {
    const { url } = await startPortal()
    const page = await beginMove(await signIn(await open(), url, 'alice'), 'shop', 'web-1')
    await follow(page, 'Büro 東京', 'Allowed')
    expect(await mainText(page)).toMatch(/Move web-1 to project Büro 東京[^]*changes nothing/)
  })
})

describe('the live status', () => {
  async function watchShop(way?) {
    const portal = await startPortal()
    const page = await signIn(await open(), portal.url, 'alice', way)
    await openServers(page, 'shop')
    return { ...portal, page }
  }

  const setHidden = (page, hidden) =>
    page.evaluate(`Object.defineProperty(document, 'hidden', { value: ${hidden}, configurable: true })
      document.dispatchEvent(new Event('visibilitychange'))`)

  /** The app polls every two seconds. A poll that is already on its way may still arrive. */
  async function expectPollingToStop(compute) {
    const before = compute.tokens.length
    await sleep(6500)
    expect(compute.tokens.length - before).toBeLessThanOrEqual(1)
  }

  test('shows a change, with markup and line breaks in a name as text', async () => {
    const { page, compute } = await watchShop()
    compute.servers = [{ id: '"><img>', name: `${MARKUP}\n\nevent: end\ndata: 1\n\n`, status: '"><img>' }]
    await page
      .getByRole('cell', { name: `${MARKUP} event: end data: 1` })
      .first()
      .waitFor()
    expect(await page.locator('img').count()).toBe(0)
  })

  test.each(['WebSSO', 'OpenID Connect'])('ends at a logout in another tab, with %s', async (way) => {
    const { page, url, compute } = await watchShop(way)
    await follow(await secondTab(page, url), 'Log out', 'Sign in')
    await page.getByText('The live status has ended. You are no longer signed in.').waitFor()
    expect(await mainText(page)).not.toContain('web-1')
    await expectPollingToStop(compute)
    await follow(page, 'Reload the page', 'Sign in')
  })

  test('outlives its first token if the sign-in is renewed, and ends with it if not', async () => {
    const { url, compute } = await startPortal({ tokenSeconds: 20 })
    const pages = []
    for (const way of ['OpenID Connect', 'WebSSO']) {
      pages.push(await signIn(await open(), url, 'alice', way))
      await openServers(pages.at(-1), 'shop')
    }
    const [renewed, expired] = pages
    await expired.getByText('You are no longer signed in.').waitFor()
    compute.servers[0].status = 'SHUTOFF'
    await renewed.getByRole('row', { name: 'web-1 SHUTOFF' }).waitFor()
    expect(new Set(compute.tokens).size).toBeGreaterThan(2)
  }, 120_000)

  test('says when it is out of date, and recovers', async () => {
    const { page, compute } = await watchShop()
    compute.status = 500
    await page.getByText(/Not up to date.*HTTP 500/).waitFor()
    Object.assign(compute, { status: 200, servers: [] })
    await page.getByText('This project has no servers.').waitFor()
    expect(await page.getByRole('status').innerText()).toBe('Live')
  })

  test('goes on while the IAM is down', async () => {
    const { page, compute, iam } = await watchShop()
    iam.setOutage('down')
    compute.servers[0].status = 'SHUTOFF'
    await page.getByRole('row', { name: 'web-1 SHUTOFF' }).waitFor()
  })

  test('pauses in a hidden tab', async () => {
    const { page, compute } = await watchShop()
    await setHidden(page, true)
    await expectPollingToStop(compute)
    compute.servers[0].status = 'SHUTOFF'
    await setHidden(page, false)
    await page.getByRole('row', { name: 'web-1 SHUTOFF' }).waitFor()
  })

  test('does not reconnect as a user who has signed in since', async () => {
    const { page, url } = await watchShop()
    await setHidden(page, true)
    await follow(await secondTab(page, `${url}/auth/login`), 'root', DASHBOARD)
    await setHidden(page, false)
    await page.getByText('The live status has ended.').waitFor()
    expect(await page.locator('table').count()).toBe(0)
  })
})
