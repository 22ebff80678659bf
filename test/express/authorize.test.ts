import { inspect } from 'node:util'
import {
  answerRefusals,
  fromCookie,
  fromHeader,
  getScopedAuth,
  ScopedTokenError,
} from 'passport-scoped-token'
import { startInstances } from '../browser/instances'
import { IN_PROJECT, proxyTo, scriptedIam, tokenBody } from '../support/fake-iam'
import { listen, outcome, result, route, serve, startWorld, strategy } from '../support/harness'
import { once } from 'node:events'
import { createServer, get as httpGet } from 'node:http'

let world
beforeEach(async () => {
  world = await startWorld()
})

const auth = (options?, verify?) => world.auth({ allowedDomains: [world.acme.id], ...options }, verify)

/** Returns a request as Express saw it, after its response has ended. */
async function requestWith(token, headers = {}, ...before) {
  let kept
  const get = await route(...before, (req, _res, next) => ((kept = req), next()))
  await get(token).set(headers)
  return kept
}

/** Returns the request of a WebSocket upgrade, which Express has never seen. */
async function upgradeWith(token, path) {
  const server = createServer()
  const headers = { Connection: 'Upgrade', Upgrade: 'websocket', 'X-Auth-Token': token }
  httpGet((await listen(undefined, server)) + path, { headers }).on('error', () => undefined)
  const [req, socket] = await once(server, 'upgrade')
  socket.destroy()
  return req
}

describe('authorize', () => {
  test('admits a second scope, sends its event, and leaves req.user and req.authInfo alone', async () => {
    const events = []
    const iam = auth({ onEvent: (event) => event.type === 'verdict' && events.push(event) })
    const req = await requestWith(world.token(), {}, iam.requireScope(world.inShop))
    const before = [req.user, req.authInfo]

    const office = await iam.authorize(req, world.inOffice)
    expect(await result(iam.authorize(req, world.inBilling))).toBe('scope_denied')
    expect(office.user.scope.project.id).toBe(world.office.id)
    expect(office.authInfo.token).not.toBe(req.authInfo.token)
    expect([req.user === before[0], req.authInfo === before[1]]).toEqual([true, true])
    expect(events.map(({ reason, scope }) => [reason, scope])).toEqual([
      [null, world.inShop],
      [null, world.inOffice],
      ['scope_denied', world.inBilling],
    ])
  })

  test('runs verify, and getScopedAuth still finds the normalized user', async () => {
    const iam = auth({ passReqToCallback: true }, (req, user) => user.name !== 'banned' && { path: req.url })
    const admitted = await iam.authorize(await requestWith(world.token()), world.inShop)
    expect([admitted.user, getScopedAuth(admitted).user.name]).toEqual([{ path: '/' }, 'alice'])
    expect(await result(iam.authorize(await requestWith(world.token('banned')), world.inShop))).toBe(
      'forbidden',
    )
  })

  test('checks the service token', async () => {
    const iam = auth({ serviceTokens: { allowedDomains: ['default'] } })
    const ask = async (token) =>
      iam.authorize(await requestWith(world.token(), { 'X-Service-Token': token }), world.inShop)
    expect((await ask(world.iam.mintServiceToken())).authInfo.service.name).toBe('service')
    expect(await result(ask('garbage'))).toBe('invalid_token')
  })

  test('applies access rules to the path of a WebSocket upgrade', async () => {
    const access_rules = [{ service: 'chat', method: 'GET', path: '/rooms/*' }]
    const token = tokenBody({
      methods: ['application_credential'],
      application_credential: { id: 'c-1', name: 'bot', restricted: true, access_rules },
    })
    const { url } = await scriptedIam(() => ({ status: 200, body: { token } }))
    const iam = strategy({ authUrl: url, allowedDomains: 'any', serviceType: 'chat' })
    const ask = async (path) =>
      iam.authorize(await upgradeWith('bot', path), 'from-token', { allowDelegated: true })
    expect((await ask('/rooms/7?since=1')).user.scope).toMatchObject(IN_PROJECT)
    expect(await result(ask('/admin'))).toBe('delegated_token')
  })

  test('refuses another tenant, a missing token and a malformed scope, each with an error of its own', async () => {
    const iam = auth()
    const [stranger, nobody] = [
      await requestWith(world.iam.mintToken(world.mallory)),
      await requestWith(undefined),
    ]
    expect(await result(iam.authorize(stranger, { project: { id: world.foreignShop.id } }))).toBe(
      'scope_denied',
    )
    for (const scope of [undefined, 'shop', { project: { id: ['a'] } }, { system: { all: true } }])
      expect(await result(iam.authorize(stranger, scope))).toBe('invalid_scope')
    const [first, second] = await Promise.all(
      [1, 2].map(() => iam.authorize(nobody, world.inShop).catch((it) => it)),
    )
    expect([first instanceof ScopedTokenError, first.code, first === second]).toEqual([
      true,
      'missing_token',
      false,
    ])
  })

  test('takes maxAgeSeconds and a function as the scope', async () => {
    const [iam, req] = [auth(), await requestWith(world.token())]
    await iam.authorize(req, world.inShop)
    world.iam.grant(world.staff, world.shop, [])
    expect(await result(iam.authorize(req, () => world.inShop))).toBe('ok')
    expect(await result(iam.authorize(req, world.inShop, { maxAgeSeconds: 0 }))).toBe('scope_denied')
  })

  test('rejects with an error that names a mistake of the app', async () => {
    const req = await requestWith(world.token())
    await expect(world.auth().authorize(req, world.inShop)).rejects.toThrow('allowedDomains must be set')
    await expect(auth().authorize(req, world.inShop, { optional: true })).rejects.toThrow(
      'unknown option "optional"',
    )
    await expect(auth().authorize(world.token(), world.inShop)).rejects.toThrow(
      'the first argument of authorize must be a request',
    )
    expect(world.iam.calls).toEqual([])
  })

  test('gives a result that refresh accepts', async () => {
    const [iam, req] = [auth(), await requestWith(world.token())]
    const office = await iam.authorize(req, world.inOffice)
    const refused = office.authInfo.token
    const { authInfo } = await iam.refresh(office)
    expect([authInfo.token === refused, office.authInfo === authInfo, req.authInfo]).toEqual([
      false,
      true,
      undefined,
    ])
  })

  test('leaves no token on the request that printing it could show', async () => {
    const req = await requestWith(world.token())
    const { authInfo } = await auth().authorize(req, world.inShop)
    const printed = inspect(req, { depth: 8, showHidden: true, maxStringLength: null })
    expect(printed).toContain('admittedBy')
    expect(printed).not.toContain(authInfo.token)
  })

  test("renews a browser sign-in for a job that has kept the request, until the user's logout", async () => {
    let job
    const routes = (app, { iam, world }) =>
      app.post('/jobs', (req, res) => {
        job = () => result(iam.authorize(req, world.inShop))
        res.sendStatus(202)
      })
    const strategy = { allowedDomains: 'any' }
    const { signIn, clock, provider } = await startInstances({ useRefreshTokens: true }, { routes, strategy })
    const at = await signIn()
    await at[0].send('/jobs', { method: 'POST' })
    expect(await job()).toBe('ok')
    clock.advance(2 * 3600)
    expect([await job(), provider.refreshes]).toEqual(['ok', 1])
    await at[0].logOut()
    expect(await job()).toBe('invalid_token')
  })
})

describe('tokenOf', () => {
  test('follows tokenFrom, and asks nobody', async () => {
    const iam = auth({ tokenFrom: [fromHeader(), fromCookie('token')] })
    const ask = async (token, headers?) => iam.tokenOf(await requestWith(token, headers))
    expect(await ask('first', { Cookie: 'token=second' })).toBe('first')
    expect(await ask(undefined, { Cookie: 'token=second' })).toBe('second')
    expect(await ask('', { Authorization: 'Bearer third' })).toBeUndefined()
    expect(await result(ask(undefined, { Cookie: 'token=a; token=b' }))).toBe('invalid_token')
    expect(await iam.tokenOf(await upgradeWith('fourth', '/'))).toBe('fourth')
    await expect(iam.tokenOf()).rejects.toThrow('the first argument of tokenOf must be a request')
    expect([world.iam.calls, iam.stats().refused]).toEqual([[], 0])
  })

  test('gives revoke the token that ends the sign-in', async () => {
    const iam = auth()
    const get = await serve((app) =>
      app
        .get('/', iam.requireScope(world.inShop), (_req, res) => res.end())
        .get('/logout', async (req, res) => res.json(await iam.revoke(await iam.tokenOf(req))))
        .use(answerRefusals()),
    )
    const token = world.token()
    expect([await get(token), await get(token, '/logout'), await get(token)].map(outcome)).toEqual([
      '200',
      '200',
      '401 invalid_token',
    ])
  })
})

describe('invalidateUser', () => {
  const rolesOf = async (iam, token) => (await iam.exchange(token, world.inShop)).user.roles

  test("makes the IAM decide again on all of that user's tokens, and on nobody else's", async () => {
    const iam = auth({ idTokens: [world.iam.issuer] })
    const tokens = [world.token(), world.iam.mintIdToken(world.user()), world.token('bob')]
    const all = () => Promise.all(tokens.map(async (token) => (await rolesOf(iam, token)).join()))
    await all()
    world.iam.grant(world.staff, world.shop, ['reader'])
    await iam.invalidateUser((await iam.exchange(tokens[0], world.inShop)).user.id)
    expect(await all()).toEqual(['reader', 'reader', 'member,reader'])
  })

  test("clears that user's remembered refusals, and nobody else's", async () => {
    const [iam, alice, bob] = [auth(), world.token(), world.token('bob')]
    const { user } = await iam.exchange(alice, world.inOffice)
    const both = () => Promise.all([alice, bob].map((token) => result(rolesOf(iam, token))))
    world.iam.grant(world.staff, world.shop, [])
    await both()
    world.iam.grant(world.staff, world.shop, ['reader'])
    expect(await both()).toEqual(['scope_denied', 'scope_denied'])
    await iam.invalidateUser(user.id)
    expect(await both()).toEqual(['ok', 'scope_denied'])
  })

  test('clears a refusal that is still on its way, but not one that comes later', async () => {
    let beforeResponse = async () => undefined
    const proxy = await proxyTo(world.iam.url, async (_call, forward) => {
      const response = await forward()
      await beforeResponse()
      return response
    })
    const [iam, token] = [auth({ authUrl: proxy.url }), world.token()]
    const { user } = await iam.exchange(token, world.inOffice)
    world.iam.grant(world.staff, world.shop, [])
    beforeResponse = () => iam.invalidateUser(user.id)
    await result(rolesOf(iam, token))
    beforeResponse = async () => undefined
    const callsForRefusal = async () => {
      proxy.calls.length = 0
      expect(await result(rolesOf(iam, token))).toBe('scope_denied')
      return proxy.calls.length
    }
    expect([await callsForRefusal(), await callsForRefusal()]).toEqual([2, 0])
  })

  test('leaves the cached roles in force while the IAM is down, and no longer', async () => {
    const [iam, token] = [auth(), world.token()]
    const { user } = await iam.exchange(token, world.inShop)
    world.iam.grant(world.staff, world.shop, [])
    world.iam.setOutage('down')
    await iam.invalidateUser(user.id)
    expect(await rolesOf(iam, token)).toEqual(user.roles)
    world.iam.setOutage(null)
    expect(await result(rolesOf(iam, token))).toBe('scope_denied')
  })

  test.each([undefined, '', 7, { id: 'a' }])('rejects the id %j', async (id) => {
    await expect(auth().invalidateUser(id)).rejects.toThrow('the user id must be a non-empty string')
  })
})
