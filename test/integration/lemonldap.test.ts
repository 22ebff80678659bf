import express from 'express'
import session from 'express-session'
import { fromSession } from 'passport-scoped-token'
import { oidcSignIn } from 'passport-scoped-token/oidc'
import { APP, createClient, JSON_ONLY, landing } from '../browser/client'
import { eventually, listen, onCleanup, showError, showUser, sleep, strategy } from '../support/harness'
import { CHROOT, startKeystone } from './rig/keystone'
import { keystoneClient } from './rig/keystone-client'
import { startLemonLdap } from './rig/lemonldap'

const TOKEN_SECONDS = 15
const describeInChroot = CHROOT ? describe : describe.skip

function createApp(keystone, { issuer, clientId, clientSecret }, store) {
  const iam = strategy({
    authUrl: keystone.url,
    tokenFrom: fromSession(),
    idTokens: [{ issuer, audience: clientId, identityProvider: 'ACME', protocol: 'openid' }],
    timeoutMs: 20_000,
  })
  const sso = oidcSignIn(iam, {
    ...{ issuer, clientId, clientSecret, callbackUrl: `${APP}/auth/callback` },
    ...{ useRefreshTokens: true, backchannelLogout: true, logoutAtProvider: true },
  })
  const shop = { project: { id: keystone.ids.projects['acme/shop'] } }
  const cookie = { secure: true, sameSite: 'lax' }
  return express()
    .set('trust proxy', true)
    .use(session({ secret: 'test', store, resave: false, saveUninitialized: false, cookie }), sso.router)
    .get('/', (_req, res) => res.send('home'))
    .get('/a', iam.requireScope(shop, { failWithError: true }), showUser)
    .use(sso.redirectToSignIn, showError)
}

/** Starts the provider, and two instances that take turns behind one address. */
async function start(keystone) {
  let turn = 0
  const apps = []
  const backend = await listen((req, res) => apps[turn++ % 2](req, res))
  const provider = await startLemonLdap({
    keystone,
    redirectUri: `${APP}/auth/callback`,
    afterLogoutUri: `${APP}/`,
    backchannelUri: `${backend}/auth/backchannel-logout`,
  })
  onCleanup(provider.stop)
  const store = new session.MemoryStore()
  apps.push(createApp(keystone, provider, store), createApp(keystone, provider, store))
  return { issuer: provider.issuer, newBrowser: () => createBrowser(backend) }
}

/** A browser that also keeps the provider's cookies, and can submit its forms. */
function createBrowser(backend) {
  const [app, portal] = [createClient(backend), createClient(backend)]

  async function open(address, options?) {
    const cookie = [...portal.cookies].map((pair) => pair.join('=')).join('; ')
    const page = address.startsWith(APP)
      ? await app.send(address, options)
      : await portal.send(address, { ...options, headers: { cookie } })
    return page.location ? open(page.location) : page
  }

  function submit(page, fields?) {
    const hidden = [...page.text.matchAll(/type="hidden"[^>]* name="(\w+)" value="(.*?)"/g)]
    const form = { ...Object.fromEntries(hidden.map(([, name, value]) => [name, value])), ...fields }
    return open(page.url, { method: 'POST', form })
  }

  /** Sends four requests at once, so that both instances get two. */
  const callApp = () => Promise.all([1, 2, 3, 4].map(() => app.send('/a', JSON_ONLY)))
  return { open, submit, callApp, logOut: app.logOut }
}

const isLoginPage = (page) => page.text.includes('name="password"')
const distinct = (values) => [...new Set(values)]

describeInChroot('LemonLDAP::NG in front of Keystone 27', () => {
  let keystone
  beforeAll(async () => void (keystone = await startKeystone({ tokenSeconds: TOKEN_SECONDS })), 180_000)
  afterAll(() => keystone?.stop())

  // One test covers both users, because each renewal takes a token's lifetime in real time.
  test('two users sign in and are renewed twice; one logs out in the app, and one at the provider', async () => {
    const { issuer, newBrowser } = await start(keystone.info)
    const statuses = async (browser) => distinct((await browser.callApp()).map(({ status }) => status))
    const revocations = async () =>
      (await keystoneClient(keystone.info).calls()).filter((it) => it === 'DELETE /v3/auth/tokens 204').length

    async function signIn(user) {
      const browser = newBrowser()
      const page = await browser.submit(await browser.open(`${APP}/a`), { user, password: user })
      expect([landing(page), page.body]).toMatchObject(['200 /a', { name: user }])
      expect(page.body.roles).toContain('member')
      return browser
    }
    const [dwho, rtyler] = [await signIn('dwho'), await signIn('rtyler')]

    // The second renewal needs the refresh token that the first one brought.
    for (let round = 1; round <= 2; round++) {
      await sleep((TOKEN_SECONDS + 1) * 1000)
      expect(await Promise.all([dwho, rtyler].map(statuses))).toEqual([[200], [200]])
    }
    expect(await revocations()).toBe(0)

    const question = await dwho.open((await dwho.logOut()).location)
    expect(landing(await dwho.submit(question))).toBe('200 /')
    expect([await statuses(dwho), await statuses(rtyler)]).toEqual([[401], [200]])
    expect(isLoginPage(await dwho.open(`${APP}/a`))).toBe(true)
    const before = await revocations()
    expect(before).toBeGreaterThan(0)

    await rtyler.open(`${issuer}/?logout=1`)
    await eventually(async () => expect(await revocations()).toBeGreaterThan(before))
    expect(await statuses(rtyler)).toEqual([401])
    expect(isLoginPage(await rtyler.open(`${APP}/a`))).toBe(true)
  }, 180_000)
})
