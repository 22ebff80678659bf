import { follow, useBrowser, userOn } from '../../support/browser'
import { freePort, startExampleApp } from '../../support/example-app'
import { onCleanup } from '../../support/harness'
import { startKeystone } from '../rig/keystone'
import { keystoneClient } from '../rig/keystone-client'
import { startOidcProvider } from '../rig/oidc-provider'

const open = useBrowser()
let keystone, port

beforeAll(async () => {
  port = await freePort()
  keystone = await startKeystone({
    saml: true,
    trustedDashboards: [`http://localhost:${port}/auth/callback`],
  })
}, 180_000)
afterAll(() => keystone?.stop())

async function signIn(way, settings) {
  const { url, ids } = keystone.info
  const app = await startExampleApp({
    PORT: port,
    OS_AUTH_URL: url,
    OS_DOMAIN_ID: ids.domains.acme,
    ...settings,
  })
  onCleanup(app.stop)
  const page = await open()
  await page.goto(app.url)
  await page.getByText(way).click()
  await page.fill('#username', 'alice')
  await page.fill('#password', 'secret')
  await page.press('#password', 'Enter')
  await page.getByRole('link', { name: 'Büro 東京 Project member reader' }).waitFor()
  const scopeCount = await page.locator('.card').count()
  await follow(page, '<img src=x onerror=alert(1)>', 'Project <img src=x onerror=alert(1)>')
  expect(await page.locator('img').count()).toBe(0)
  return { page, scopeCount }
}

async function expectLogoutToRevoke(page, scopeCount) {
  const revocations = async () =>
    (await keystoneClient(keystone.info).calls()).filter((it) => it === 'DELETE /v3/auth/tokens 204').length
  const before = await revocations()
  await follow(page, 'Log out', 'Sign in')
  // The unscoped token and one for each scope on the dashboard.
  expect((await revocations()) - before).toBe(1 + scopeCount)
}

test("a user signs in with SAML through Keystone's WebSSO", async () => {
  const identityProvider = keystone.info.samlIdentityProvider
  const { page, scopeCount } = await signIn('Sign in with WebSSO', {
    OS_IDENTITY_PROVIDER: identityProvider,
    WEBSSO_PROTOCOL: 'saml',
  })
  expect(await userOn(page)).toMatchObject({
    name: 'alice',
    protocol: 'saml',
    identity_provider: identityProvider,
    roles: ['member', 'reader'],
  })
  await expectLogoutToRevoke(page, scopeCount)
})

test('a user logs in at a real OpenID Connect provider, and Keystone federates the ID token', async () => {
  const provider = await startOidcProvider({
    keystone: keystone.info,
    redirectUri: `http://localhost:${port}/oidc/callback`,
  })
  onCleanup(provider.stop)
  const { page, scopeCount } = await signIn('Sign in with OpenID Connect', {
    OS_IDENTITY_PROVIDER: 'ACME',
    OIDC_PROTOCOL: 'openid',
    OIDC_ISSUER: provider.issuer,
    OIDC_CLIENT_ID: provider.clientId,
    OIDC_CLIENT_SECRET: provider.clientSecret,
  })
  expect(await userOn(page)).toMatchObject({ name: 'alice', protocol: 'openid', roles: ['member', 'reader'] })
  await expectLogoutToRevoke(page, scopeCount)
})
