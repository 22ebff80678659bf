import express from 'express'
import { eventually, listen, result } from '../support/harness'
import { APP, landing, SCRIPT } from './client'
import { startInstances } from './instances'
import { startSite } from './site'

const queryOf = ({ location }) => Object.fromEntries(new URL(location).searchParams)

describe('a logout after the session has gone', () => {
  const withHint = { logoutAtProvider: { idTokenHint: true }, afterLogoutPath: '/bye' }

  test('ends on the app if the provider needs a hint, also for a script', async () => {
    const { signIn, store } = await startInstances(withHint)
    const at = await signIn()
    store.clear()
    expect(await at[0].logOut()).toMatchObject({ status: 303, location: `${APP}/bye` })
    expect(await at[0].logOut(SCRIPT)).toMatchObject({ status: 200, body: { logoutUrl: `${APP}/bye` } })
  })

  test('still goes to a provider that needs no hint', async () => {
    const { newBrowser, provider } = await startInstances({ logoutAtProvider: true })
    expect((await newBrowser()[0].logOut()).location).toContain(`${provider.issuer}/logout?`)
  })

  test('a sign-in that kept no ID token also ends on the app, and is revoked', async () => {
    const routes = (app, { iam, sso, world }) =>
      app.get('/own', async (req, res) => {
        const idToken = world.iam.mintIdToken(world.user(), { iss: provider.issuer })
        await sso.signIn(req, await iam.federate({ idToken }))
        res.end()
      })
    const { newBrowser, provider, sessionToken, worksAtIam } = await startInstances(withHint, { routes })
    const at = newBrowser()
    await at[0].send('/own')
    const token = sessionToken(at)
    expect([(await at[0].logOut()).location, await worksAtIam(token)]).toEqual([`${APP}/bye`, false])
  })
})

describe('logoutAtProvider.params', () => {
  test("adds Cognito's logout_uri as text, and leaves out empty values", async () => {
    const params = { logout_uri: `${APP}/?a=1&client_id=x`, ui_locales: '', state: undefined }
    const { signIn, world } = await startInstances({ logoutAtProvider: { params } })
    expect(queryOf(await (await signIn())[0].logOut())).toEqual({
      client_id: world.iam.issuer.audience,
      logout_uri: params.logout_uri,
      post_logout_redirect_uri: `${APP}/`,
    })
  })

  test('may be a function, which still sees the session', async () => {
    const params = async (req) => ({ logout_hint: req.session.note })
    const { signIn, provider } = await startInstances({ logoutAtProvider: { idTokenHint: true, params } })
    const [browser] = await signIn()
    await browser.send('/note?text=ann', { method: 'POST' })
    expect(queryOf(await browser.logOut())).toMatchObject({
      logout_hint: 'ann',
      id_token_hint: provider.idTokens[0],
    })
  })

  test.each(['client_id', 'id_token_hint', 'post_logout_redirect_uri', 'Client_ID'])(
    'cannot set %s',
    async (name) => {
      const message = `logoutAtProvider.params must be without "${name}"`
      await expect(
        startSite('oidcSignIn', { options: { logoutAtProvider: { params: { [name]: 'x' } } } }),
      ).rejects.toThrow(message)

      const logoutAtProvider = { idTokenHint: true, params: () => ({ [name]: 'x' }) }
      const { signIn, provider, sites, world } = await startInstances({ logoutAtProvider })
      const [browser] = await signIn()
      expect((await browser.logOut()).body.passedOn).toContain(message)
      expect(await browser.isSignedIn()).toBe(false)
      expect(await result(sites[0].iam.exchange(provider.idTokens[0], world.inShop))).toBe('invalid_token')
    },
  )

  test.each([['a=b'], [null], [{ a: 1 }]])('throws for %j', (params) =>
    expect(startInstances({ logoutAtProvider: { params } })).rejects.toThrow(
      'logoutAtProvider.params must be',
    ),
  )
})

describe.each(['ordinary', 'offline'])('at Keycloak, with an %s refresh token', (type) => {
  /**
   * Keycloak's logout and revocation, for a user who came from an upstream provider. Revoking either type of token
   * removes the user's session. A logout reaches the upstream provider only through that session, and it leaves an
   * offline token valid.
   */
  async function start(logoutAtProvider = true) {
    const keycloak = { hasSession: true, hasUpstreamSession: true, isTokenValid: true, revocations: 0 }
    const app = express().use(express.urlencoded({ extended: false }))
    app.post('/revoke', (req, res) => {
      keycloak.revocations++
      if (!keycloak.isTokenValid || req.body.token !== instances.provider.refreshTokens[0])
        return res.json({ error: 'invalid_token' })
      keycloak.isTokenValid = keycloak.hasSession = false
      res.end()
    })
    app.get('/logout', (req, res) => {
      if (keycloak.hasSession) keycloak.hasUpstreamSession = keycloak.hasSession = false
      if (type === 'ordinary') keycloak.isTokenValid = false
      res.redirect(req.query.post_logout_redirect_uri)
    })
    const origin = await listen(app)
    const metadata = (issuer) => ({
      token_endpoint: `${issuer}/protocol/openid-connect/token`,
      revocation_endpoint: `${origin}/revoke`,
      end_session_endpoint: `${origin}/logout`,
    })
    const scope = type === 'offline' ? 'openid offline_access' : 'openid'
    const instances = await startInstances({ useRefreshTokens: true, logoutAtProvider, scope }, { metadata })
    instances.provider.loginFields = { refresh_expires_in: type === 'offline' ? 0 : 1800 }
    const at = await instances.signIn()
    const isStored = () =>
      JSON.stringify(instances.store.sessions).includes(instances.provider.refreshTokens[0])
    return { ...instances, keycloak, at, browser: at[0], isStored }
  }

  test('a logout ends the upstream session, and the token is revoked after a minute', async () => {
    const { browser, at, keycloak, clock, sessionToken, worksAtIam, isStored } = await start()
    const token = sessionToken(at)
    const { location } = await browser.logOut()
    expect([await worksAtIam(token), keycloak.revocations, isStored()]).toEqual([false, 0, true])
    expect(landing(await browser.open(location))).toBe('200 /')
    expect(keycloak).toMatchObject({ hasUpstreamSession: false, isTokenValid: type === 'offline' })
    clock.advance(61)
    await eventually(() => expect(isStored()).toBe(false))
    expect(keycloak).toMatchObject({ isTokenValid: false, revocations: 1 })
  })

  test('the token is also revoked if the browser never arrives', async () => {
    const { browser, keycloak, clock } = await start()
    await browser.logOut()
    clock.advance(61)
    await eventually(() => expect(keycloak.isTokenValid).toBe(false))
  })

  test('close revokes the token without waiting', async () => {
    const { browser, keycloak, sites } = await start()
    await browser.logOut()
    await sites[0].iam.close()
    expect(keycloak.isTokenValid).toBe(false)
  })

  test('without logoutAtProvider, the token is revoked before the response', async () => {
    const { browser, keycloak } = await start(false)
    await browser.logOut()
    expect(keycloak).toMatchObject({ isTokenValid: false, hasSession: false, hasUpstreamSession: true })
  })
})
