import session from 'express-session'
import { SignJWT } from 'jose'
import { Passport } from 'passport'
import { ExtractJwt, Strategy as JwtStrategy } from 'passport-jwt'
import * as library from 'passport-scoped-token'
import supertest from 'supertest'
import { APP, createClient, JSON_ONLY } from '../browser/client'
import { outcome, serve, startWorld, strategy } from '../support/harness'
import { runRecipe } from '../support/recipes'

const secretOrKey = 'a secret of the app, long enough for HS256'
const signJwt = (claims) =>
  new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secretOrKey))
const sessions = () => session({ secret: 'test', resave: false, saveUninitialized: false })

let world, passport
beforeEach(async () => {
  ;[world, passport] = [await startWorld(), new Passport()]
})

/** Serves a recipe with a Passport of its own, and closes the strategies that it creates. */
function start(heading, declared, before = (app) => app) {
  function ScopedTokenStrategy(options) {
    return strategy(options)
  }
  const modules = { passport, 'passport-scoped-token': { ...library, ScopedTokenStrategy } }
  return serve((app) =>
    runRecipe('reference/integrations.md', heading, { app: before(app), ...declared }, modules),
  )
}

test('the chain admits a member with an API key, an IAM token or a JWT', async () => {
  const apiKeys = new Map([['key', { roles: ['member'] }]])
  const iam = world.auth({ allowedDomains: [world.acme.id] })
  const { http } = await start('Add it to a chain of strategies', { iam, secretOrKey, apiKeys })
  const ask = async (token) =>
    (await http.get(`/projects/${world.shop.id}/servers`).auth(await token, { type: 'bearer' })).status
  expect([await ask('key'), await ask(signJwt({ roles: ['member'] })), world.iam.calls]).toEqual([
    200,
    200,
    [],
  ])
  expect([await ask(world.token()), await ask(signJwt({ roles: [] })), await ask('garbage')]).toEqual([
    200, 403, 401,
  ])
})

test("the app keeps its own user beside the cloud's", async () => {
  const signedIn = (req, _res, next) => {
    Object.assign(req, { user: { name: 'ours' }, session: { scopedToken: req.headers['x-auth-token'] } })
    next()
  }
  const declared = { authUrl: world.iam.url, projectId: world.shop.id }
  const get = await start("Keep your app's own user", declared, (app) => app.use(signedIn))
  expect((await get(world.token(), '/servers')).body).toEqual({ name: 'ours' })
  expect(outcome(await get(undefined, '/servers'))).toBe('401 missing_token')
})

test('two clouds each get only their own tokens', async () => {
  const other = await startWorld('otc')
  const [keystone, otc] = [world, other].map(({ iam, inShop }) => ({ authUrl: iam.url, scope: inShop }))
  const get = await start('Use two clouds', { keystone, otc })
  expect((await get(undefined, '/me').set('X-OTC-Token', other.token('bob'))).body.name).toBe('bob')
  expect(world.iam.calls).toEqual([])
  expect((await get(world.token(), '/me')).body.name).toBe('alice')
})

describe('the staff login', () => {
  async function startPortal() {
    const { issuer, audience: clientId } = world.iam.issuer
    const callbackUrl = `${APP}/auth/callback`
    world.iam.addAccount(world.user())
    world.iam.trustCallback(callbackUrl)
    const declared = {
      iam: world.auth({ tokenFrom: library.fromSession(), idTokens: [world.iam.issuer] }),
      oidc: { issuer, clientId, callbackUrl },
      scope: world.inShop,
      checkPassword: async (name, password) => password === 'right' && { id: '7', name },
    }
    const { origin } = await start("Add a staff login beside the cloud's", declared, (app) =>
      app.set('trust proxy', true).use(sessions()),
    )
    const browser = createClient(origin)
    const logins = {
      staff: (password = 'right') =>
        browser.send('/staff/login', { method: 'POST', form: { username: 'sam', password } }),
      cloud: () => browser.signInAt('/auth/login?returnTo=/cloud'),
    }
    const statuses = () =>
      Promise.all(['/staff', '/cloud'].map(async (path) => (await browser.send(path, JSON_ONLY)).status))
    return { browser, logins, statuses }
  }

  test.each([
    ['staff', 'cloud', [200, 401]],
    ['cloud', 'staff', [401, 200]],
  ])(
    'keeps the %s sign-in through the %s login, and the logout ends both',
    async (first, second, between) => {
      const { browser, logins, statuses } = await startPortal()
      await logins.staff('wrong')
      expect(await statuses()).toEqual([401, 401])
      await logins[first]()
      expect(await statuses()).toEqual(between)
      await logins[second]()
      expect((await browser.send('/cloud')).body).toEqual({ staff: 'sam', cloud: 'alice' })
      await browser.logOut()
      expect(await statuses()).toEqual([401, 401])
    },
  )

  test("is right to warn that a chain with 'session' admits anonymous requests", async () => {
    const chain = passport.use(world.auth({ scope: world.inShop })).authenticate(['session', 'scoped-token'])
    const { origin } = await serve((app) =>
      app.use(sessions(), chain, (req, res) => res.json({ user: req.user })),
    )
    expect(await supertest(origin).get('/')).toMatchObject({ status: 200, text: '{}' })
  })
})

test.each(['/servers', '/volumes'])('%s responds with problem details', async (path) => {
  const jwtFromRequest = ExtractJwt.fromAuthHeaderAsBearerToken()
  passport.use(new JwtStrategy({ jwtFromRequest, secretOrKey }, (claims, done) => done(null, claims)))
  const get = await start('Respond with problem details', { authUrl: world.iam.url, scope: world.inShop })
  const ask = async (token) => {
    const { status, type, body, headers } = await get(token, path)
    expect([type, body.status, body.detail]).toEqual([
      'application/problem+json',
      status,
      expect.stringMatching(/\.$/),
    ])
    return [body.title, body.reason, ...['www-authenticate', 'retry-after'].filter((name) => name in headers)]
  }
  expect((await get(world.token(), path)).status).toBe(200)
  expect(await ask(undefined)).toEqual(['Unauthorized', 'missing_token', 'www-authenticate'])
  expect(await ask('garbage')).toEqual(['Unauthorized', 'invalid_token', 'www-authenticate'])
  expect(await ask(world.token('guest', []))).toEqual(['Forbidden', 'scope_denied'])
  world.iam.grant(world.staff, world.shop, ['reader'])
  expect(await ask(world.token())).toEqual(['Forbidden', 'missing_role'])
  world.iam.setOutage('throttle')
  expect(await ask(world.token())).toEqual(['Service Unavailable', 'iam_unavailable', 'retry-after'])
})
