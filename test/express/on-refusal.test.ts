import { Passport } from 'passport'
import { answerRefusals, fromHeader, requireRole } from 'passport-scoped-token'
import { createPolicy } from 'passport-scoped-token/policy'
import { route, serve, showUser, startWorld } from '../support/harness'

let world
beforeEach(async () => {
  world = await startWorld()
})

const signedBy = (by) => (error, req, res) => res.json({ by, reason: error.code, path: req.path })
const summary = ({ status, body }) =>
  `${status} ${body.by ?? Object.keys(body)[0]} ${body.reason ?? ''}`.trim()

test('onRefusal writes the response of requireScope, of guards and of policies', async () => {
  const iam = world.auth({ scope: world.inShop, onRefusal: signedBy('app') })
  const get = await serve((app) =>
    app
      .get('/role', iam.requireScope(), requireRole('admin'))
      .get('/optional', iam.requireScope(undefined, { optional: true }), requireRole('admin'))
      .get('/policy', iam.requireScope(), createPolicy({ no: '!' }).require('no'))
      .get('/passport', new Passport().authenticate(iam), requireRole('admin'))
      .get('/unhandled', requireRole('admin')),
  )
  const missing = await get(undefined, '/role')
  expect([missing.status, missing.body]).toEqual([401, { by: 'app', reason: 'missing_token', path: '/role' }])
  expect(missing.headers['www-authenticate']).toBe('Bearer reason="missing_token"')
  const responses = [
    ...(await Promise.all(
      ['/role', '/policy', '/passport', '/unhandled'].map((it) => get(world.token(), it)),
    )),
    await get(undefined, '/optional'),
  ]
  expect(responses.map(summary)).toEqual([
    '403 app missing_role',
    '403 app forbidden',
    '403 app missing_role',
    '401 error',
    '401 app missing_token',
  ])
  world.iam.setOutage('throttle')
  const outage = await get(world.token(), '/role')
  expect([summary(outage), 'retry-after' in outage.headers]).toEqual(['503 app iam_unavailable', true])
})

test('answerRefusals hands it the errors of authorize, and of a call with the result of tokenOf', async () => {
  const iam = world.auth({ allowedDomains: 'any', onRefusal: signedBy('app') })
  const get = await serve((app) =>
    app
      .get('/authorize', (req, _res, next) => iam.authorize(req, world.inBilling).catch(next))
      .get('/list', async (req, _res, next) => iam.listScopes(await iam.tokenOf(req)).catch(next))
      .use(answerRefusals()),
  )
  expect([await get(world.token(), '/authorize'), await get('garbage', '/list')].map(summary)).toEqual([
    '403 app scope_denied',
    '401 app invalid_token',
  ])
})

test('failWithError wins, on the strategy, on a route and on a guard', async () => {
  const onRefusal = jest.fn()
  const [iam, failing] = [false, true].map((failWithError) =>
    world.auth({ scope: world.inShop, onRefusal, failWithError }),
  )
  const routes = [
    await route(failing.requireScope()),
    await route(iam.requireScope(undefined, { failWithError: true })),
    await route(
      iam.requireScope(undefined, { optional: true }),
      requireRole('admin', { failWithError: true }),
    ),
  ]
  for (const get of routes) expect(summary(await get())).toBe('401 passedOn')
  expect(onRefusal).not.toHaveBeenCalled()
})

test('with two clouds, the strategy that admitted or refused the request responds', async () => {
  const other = await startWorld('otc')
  const keystone = world.auth({ name: 'keystone', scope: world.inShop, onRefusal: signedBy('keystone') })
  const otc = other.auth({ name: 'otc', scope: other.inShop, tokenFrom: fromHeader('X-OTC-Token') })
  const chain = new Passport()
    .use(keystone)
    .use(otc)
    .authenticate(['keystone', 'otc'], { failWithError: true })
  const get = await serve((app) =>
    app
      .get('/chain', chain, requireRole('admin'))
      .get('/both', keystone.requireScope(), otc.requireScope())
      .get(
        '/optional',
        keystone.requireScope(),
        otc.requireScope(undefined, { optional: true }),
        requireRole('admin'),
      )
      .use(answerRefusals()),
  )
  const responses = [
    await get(world.token('guest', []), '/chain'),
    await get('garbage', '/chain'),
    await get(undefined, '/chain').set('X-OTC-Token', other.token()),
    await get(world.token(), '/both'),
    await get(world.token(), '/optional'),
  ]
  expect(responses.map(summary)).toEqual([
    '403 keystone scope_denied',
    '401 keystone invalid_token',
    '403 error',
    '401 error',
    '403 keystone missing_role',
  ])
})

test.each([
  ['calls next()', (_error, _req, _res, next) => next(), /no token/],
  ["calls next('route')", (_error, _req, _res, next) => next('route'), /no token/],
  ['passes the error on', (error, _req, _res, next) => next(error), /no token/],
  ['passes its own error on', (_error, _req, _res, next) => next(new Error('Mine')), /Mine/],
  ['throws', () => JSON.parse('{'), /JSON/],
  ['rejects without an error', () => Promise.reject(undefined), /not an error/],
])(
  'if onRefusal %s, it runs once, the route never runs, and the error handler does',
  async (_, handler, message) => {
    const onRefusal = jest.fn(handler)
    const iam = world.auth({ onRefusal })
    const get = await serve((app) =>
      app.get('/', iam.requireScope(world.inShop), showUser).get('/', showUser).use(answerRefusals()),
    )
    expect((await get()).body?.passedOn).toMatch(message)
    expect(onRefusal).toHaveBeenCalledTimes(1)
  },
)

test("a change that onRefusal makes to its error does not reach the next request's", async () => {
  const onRefusal = (error, _req, res) => res.json((error.headers['WWW-Authenticate'] += '!'))
  const get = await route(world.auth({ onRefusal }).requireScope(world.inShop))
  expect((await get()).body).toBe((await get()).body)
})

test('onRefusal must be a function', () => {
  expect(() => world.auth({ onRefusal: 'json' })).toThrow('onRefusal must be a function')
})
