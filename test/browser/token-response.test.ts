import { outcome } from '../support/harness'
import { JSON_ONLY, landing } from './client'
import { startInstances } from './instances'

describe('the fields of a token response that the router does not use', () => {
  test.each([
    ['no access token, as at Azure AD B2C', { access_token: undefined, id_token_expires_in: 3600 }],
    ['a null access token', { access_token: null }],
    ['an empty access token', { access_token: '' }],
    ['no token_type', { token_type: undefined }],
    ['an unknown token_type', { token_type: 'N_A' }],
    ['expires_in as a string', { expires_in: '3600' }],
    ['a null expires_in', { expires_in: null }],
    ['a negative expires_in', { expires_in: -1 }],
    ['scope as a list', { scope: ['openid'] }],
  ])('a login and a renewal work with %s', async (_case, fields) => {
    const { signIn, provider, clock } = await startInstances({ useRefreshTokens: true })
    provider.loginFields = provider.refreshFields = fields
    const at = await signIn()
    clock.advance(3601)
    expect([await at[1].isSignedIn(), provider.refreshes]).toEqual([true, 1])
  })

  test.each([null, ''])('a refresh_token of %j counts as none', async (none) => {
    const { signIn, provider, clock } = await startInstances({ useRefreshTokens: true })
    provider.refreshFields = { refresh_token: none }
    const at = await signIn()
    for (const refreshes of [1, 2]) {
      clock.advance(3601)
      expect([await at[0].isSignedIn(), provider.refreshes]).toEqual([true, refreshes])
    }
    provider.loginFields = { refresh_token: none }
    expect(await (await signIn())[0].isSignedIn()).toBe(true)
  })

  test("a gateway's 200 without any token delays a renewal, and does not end the sign-in", async () => {
    const { signIn, provider, clock } = await startInstances({ useRefreshTokens: true })
    const at = await signIn()
    provider.beforeRefresh = (res) => res.json({ status: 'maintenance' })
    clock.advance(3601)
    expect(outcome(await at[0].send('/a', JSON_ONLY))).toBe('502 iam_bad_response')
    provider.beforeRefresh = () => undefined
    clock.advance(120)
    expect(await at[0].isSignedIn()).toBe(true)
  })

  test("without an access token, another login's ID token is still refused", async () => {
    const { newBrowser, provider, world } = await startInstances({})
    const idToken = world.iam.mintIdToken(world.user(), { iss: provider.issuer, nonce: 'other' })
    provider.loginFields = { access_token: undefined, id_token: idToken }
    expect((await newBrowser()[0].open('/a')).text).toContain('issued for another sign-in')
  })
})

describe('max_age', () => {
  const now = () => Math.floor(Date.now() / 1000)
  const asking = (max_age) => ({ authorizationParams: { max_age } })

  test.each([
    ['a recent auth_time', '600', () => ({ auth_time: now() - 590 }), 200],
    ['an auth_time that is a day old', '60', () => ({ auth_time: now() - 86_400 }), 403],
    ['an auth_time that is two minutes too old', '600', () => ({ auth_time: now() - 720 }), 403],
    ['no auth_time', '60', () => ({}), 502],
    ['an auth_time in milliseconds', '60', () => ({ auth_time: Date.now() - 86_400_000 }), 502],
    ['a new login', '0', () => ({ auth_time: now() - 2 }), 200],
    ['a login from two minutes ago', '0', () => ({ auth_time: now() - 120 }), 403],
    ['no auth_time', '0', () => ({}), 502],
    ["a provider's clock that is behind", '0', () => ({ iat: now() - 600, auth_time: now() - 601 }), 200],
    ["a provider's clock that is ahead", '0', () => ({ iat: now() + 600, auth_time: now() }), 403],
    ['an iat that is dated back', '0', () => ({ iat: now() - 300, auth_time: now() }), 200],
    ['no auth_time', '', () => ({}), 200],
  ])(
    'with %s, max_age=%j is checked by the instance that gets the callback',
    async (_case, max, claims, status) => {
      const { newBrowser, provider } = await startInstances(asking(max))
      provider.claims = claims()
      const at = newBrowser()
      const page = await at[1].open((await at[0].open('/a', {}, '/auth/callback')).location)
      expect([page.status, await at[0].isSignedIn()]).toEqual([status, status === 200])
      expect(page.text.includes('max_age in authorizationParams')).toBe(status !== 200)
      expect(provider.logins.map((login) => login.max_age)).toEqual([max || undefined])
    },
  )

  test("the time that the user spends on the provider's pages does not count", async () => {
    const { newBrowser, provider, clock } = await startInstances(asking('0'))
    provider.claims = { auth_time: now() }
    const [browser] = newBrowser()
    const { location } = await browser.open('/a', {}, '/auth/callback')
    clock.advance(400)
    expect(landing(await browser.open(location))).toBe('200 /a')
  })

  test('from a function, it applies to its own login, even if the user removes it from the URL', async () => {
    const authorizationParams = (req) => ({ max_age: req.query.fresh && '0' })
    const { newBrowser, provider } = await startInstances({ authorizationParams })
    provider.claims = { auth_time: now() - 3600 }
    const at = newBrowser()
    const strict = new URL((await at[0].send('/auth/login?fresh=1')).location)
    const { location: lax } = await at[0].send('/auth/login?returnTo=/b')
    strict.searchParams.delete('max_age')
    expect((await at[1].open(strict.href)).status).toBe(403)
    expect(landing(await at[1].open(lax))).toBe('200 /b')
  })

  test.each([
    ['release 0.3, which stores none', undefined],
    ['a store that returns null for undefined', null],
  ])('is not checked for a login from %s', async (_case, maxAge) => {
    const { newBrowser, store } = await startInstances(asking('60'))
    const [browser] = newBrowser()
    const { location } = await browser.open('/a', {}, '/auth/callback')
    for (const [id, record] of Object.entries(store.sessions))
      store.sessions[id] = JSON.stringify({ ...JSON.parse(record), maxAge })
    expect(landing(await browser.open(location))).toBe('200 /a')
  })

  test('does not apply to a renewal, whose ID token keeps the first auth_time', async () => {
    const { signIn, provider, clock } = await startInstances({ ...asking('60'), useRefreshTokens: true })
    provider.claims = { auth_time: now() }
    const at = await signIn()
    clock.advance(3601)
    expect([await at[0].isSignedIn(), provider.refreshes]).toEqual([true, 1])
  })

  test.each(['5m', '-1', '1.5', ' 60', '9'.repeat(400)])('throws for %j', (max) =>
    expect(startInstances(asking(max))).rejects.toThrow(
      'max_age in authorizationParams must be a whole number',
    ),
  )
})

test('acr_values is sent, and an ID token with another acr still signs in', async () => {
  const { signIn, provider } = await startInstances({ authorizationParams: { acr_values: 'gold' } })
  provider.claims = { acr: 'bronze' }
  expect([await (await signIn())[0].isSignedIn(), provider.logins[0].acr_values]).toEqual([true, 'gold'])
})
