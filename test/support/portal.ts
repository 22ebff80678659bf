import { startTestIam } from 'passport-scoped-token/testing'
import { follow } from './browser'
import { startExampleApp } from './example-app'
import { listen, onCleanup, seedWorld } from './harness'

export const DASHBOARD = 'Pick a project or domain'

export const mainText = (page) => page.locator('main').innerText()

/** The example app with its own demo cloud, until the test ends. */
export async function startDemo(settings?) {
  const app = await startExampleApp(settings)
  onCleanup(app.stop)
  return app
}

/**
 * The example app on a cloud that the test controls. alice is a member of shop and of the office, and root is an
 * admin of shop. The compute service responds with `compute.status` and `compute.servers`.
 */
export async function startPortal(iamOptions?) {
  const world = seedWorld(await startTestIam(iamOptions))
  onCleanup(() => world.iam.close())
  const { iam, acme, admins, user } = world
  const compute = { status: 200, servers: [{ id: 's1', name: 'web-1', status: 'ACTIVE' }], tokens: [] }
  const computeUrl = await listen((req, res) => {
    compute.tokens.push(req.headers['x-auth-token'])
    res.writeHead(compute.status).end(JSON.stringify({ servers: compute.servers }))
  })
  iam.addService('compute', computeUrl)
  iam.addAccount(user('alice'))
  iam.addAccount(user('root', [admins]))
  const { url } = await startDemo({
    OS_AUTH_URL: iam.url,
    OS_DOMAIN_ID: acme.id,
    OS_IDENTITY_PROVIDER: iam.issuer.identityProvider,
    WEBSSO_PROTOCOL: 'saml',
    OIDC_ISSUER: iam.issuer.issuer,
    OIDC_CLIENT_ID: iam.issuer.audience,
    OIDC_PROTOCOL: iam.issuer.protocol,
  })
  for (const path of ['auth', 'oidc']) iam.trustCallback(`${url}/${path}/callback`)
  return { ...world, compute, url }
}

/** Signs in from the start page, and ends on the dashboard. */
export async function signIn(page, url, account, way = 'WebSSO') {
  await page.goto(url)
  await follow(page, way, 'Test identity provider')
  await follow(page, account, DASHBOARD)
  return page
}

export async function secondTab(page, url) {
  const tab = await page.context().newPage()
  await tab.goto(url)
  return tab
}

/** Goes from the dashboard to a project's servers, and waits for the stream. */
export async function openServers(page, project) {
  await follow(page, project, `Project ${project}`)
  await follow(page, 'List servers', 'Servers')
  await page.getByText('Live', { exact: true }).waitFor()
}
