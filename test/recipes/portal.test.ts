import { EventEmitter, once } from 'node:events'
import { createServer } from 'node:http'
import session from 'express-session'
import { answerRefusals } from 'passport-scoped-token'
import { WebSocket } from 'ws'
import { APP } from '../browser/client'
import { startInstances } from '../browser/instances'
import { startSite } from '../browser/site'
import { gate } from '../support/fake-iam'
import { eventually, listen, onCleanup, outcome, serve, sleep, startWorld } from '../support/harness'
import { runRecipe } from '../support/recipes'
import { openStream } from '../support/streams'

const PAGE = 'guides/build-a-portal.md'

/** Serves a recipe with a strategy whose `verify` refuses the user `banned`. */
async function start(heading, declared = {}) {
  const world = await startWorld()
  const iam = world.auth({ allowedDomains: [world.acme.id] }, (user) => user.name !== 'banned')
  const get = await serve((app) => {
    runRecipe(PAGE, heading, { app, iam, ...declared })
    app.use(answerRefusals())
  })
  const post = (token, path) => get.http.post(path).set('X-Auth-Token', token)
  /** Asks the IAM which project a token is scoped to. */
  const projectOf = async (token) => {
    const headers = { 'X-Auth-Token': token, 'X-Subject-Token': token }
    return (await (await fetch(`${world.iam.url}/auth/tokens`, { headers })).json()).token.project.name
  }
  return { world, iam, get, post, projectOf }
}

test("the project's id", async () => {
  const { auth, token, admins, acme, shop } = await startWorld()
  const { projectIdOf } = runRecipe(PAGE, "Read the project's id")
  const idIn = async (scope) => projectIdOf((await auth().exchange(token('root', [admins]), scope)).user)
  expect(await idIn({ project: { name: 'shop', domain: { name: 'acme' } } })).toBe(shop.id)
  expect(await idIn({ domain: acme })).toBeUndefined()
})

test('a move needs the role in both projects, and gets a token for each', async () => {
  const moveServer = jest.fn()
  const { world, post, projectOf } = await start('Use two scopes in one request', { moveServer })
  const move = async (from, to, token = world.token()) =>
    outcome(await post(token, `/projects/${from.id}/servers/web/move/${to.id}`))
  world.iam.grant(world.staff, world.billing, ['reader'])
  expect([
    await move(world.shop, world.billing),
    await move(world.foreignShop, world.shop),
    await move(world.shop, world.office, world.token('banned')),
    await move(world.shop, world.office),
  ]).toEqual(['403 missing_role', '403 scope_denied', '403 forbidden', '204'])
  const [[server, from, to], ...others] = moveServer.mock.calls
  expect([server, await projectOf(from), await projectOf(to), others]).toEqual([
    'web',
    'shop',
    'Büro 東京',
    [],
  ])
})

test("the dashboard has the user's roles in each project", async () => {
  const { world, get } = await start('Show a dashboard')
  const { body } = await get(world.token('root', [world.admins, world.staff]), '/dashboard')
  expect(Object.fromEntries(body.map(({ name, roles }) => [name, roles]))).toEqual({
    shop: ['admin', 'member', 'reader'],
    'Büro 東京': ['member', 'reader'],
  })
  const refused = await Promise.all(
    [undefined, 'garbage', world.token('banned')].map((it) => get(it, '/dashboard')),
  )
  expect(refused.map(outcome)).toEqual(['401 missing_token', '401 invalid_token', '403 forbidden'])
})

test('the event stream delivers its own project until the logout, and leaves no listener', async () => {
  const updates = new EventEmitter()
  const { world, iam, get } = await start('End an event stream at logout', { updates })
  const [token, topic] = [world.token(), `project:${world.shop.id}`]
  const open = (token) =>
    openStream(`${get.origin}/projects/${world.shop.id}/events`, { 'X-Auth-Token': token })
  const [stream, bob] = [await open(token), await open(world.token('bob'))]
  updates.emit(topic, 'started')
  updates.emit(`project:${world.billing.id}`, 'secret')
  await iam.revoke(token)
  expect(await stream.ended()).toBe('data: "started"\n\nevent: ended\ndata: invalid_token\n\n')
  expect([(await open(token)).status, bob.isOpen]).toEqual([401, true])
  bob.close()
  await eventually(() => expect(updates.listenerCount(topic)).toBe(0))
})

test('a form runs only with the CSRF token of the current sign-in', async () => {
  const restartServer = jest.fn((_req, res) => res.sendStatus(204))
  const { world, browser } = await startSite('oidcSignIn', {
    routes(app, { iam }) {
      const recipe = runRecipe(PAGE, 'Tie forms to the sign-in', { app, iam, secret: 'test', restartServer })
      const csrfToken: (req) => string = recipe.csrfToken
      app.get('/csrf', (req, res) => res.json(csrfToken(req)))
    },
    strategy: { allowedDomains: 'any' },
  })
  const submit = async (form) =>
    (await browser.send(`/projects/${world.shop.id}/restart`, { method: 'POST', form })).status
  const signIn = async () => {
    await browser.signInAt('/auth/login')
    return (await browser.send('/csrf')).body
  }

  expect(await submit({ csrf: 'x' })).toBe(401)
  const [earlier, current] = [await signIn(), await signIn()]
  expect([await submit({}), await submit({ csrf: earlier }), await submit({ csrf: current })]).toEqual([
    403, 403, 204,
  ])
  expect(restartServer).toHaveBeenCalledTimes(1)
})

describe('the WebSocket', () => {
  async function startSockets() {
    const strategy = { allowedDomains: 'any' }
    const fleet = await startInstances({ useRefreshTokens: true }, { strategy })
    const [server, reply] = [createServer(), jest.fn((message, user) => `${message}, ${user.name}`)]
    const sessions = session({ secret: 'test', store: fleet.store, resave: false, saveUninitialized: false })
    runRecipe(PAGE, 'Accept a WebSocket', {
      server,
      iam: fleet.sites[0].iam,
      appOrigin: APP,
      sessions,
      reply,
    })
    const url = await listen(undefined, server)
    const at = await fleet.signIn()
    const cookie = [...at[0].cookies].map((pair) => pair.join('=')).join('; ')

    /** Resolves to the open socket, or to the status of the refusal. */
    function connect(headers = {}, project = fleet.world.shop.id) {
      const ws = new WebSocket(`${url}/?project=${project}`, { headers: { cookie, origin: APP, ...headers } })
      onCleanup(() => ws.terminate())
      return once(ws, 'open').then(
        () => ws,
        (error) => Number(/\d+$/.exec(error.message)),
      )
    }
    return { ...fleet, at, connect, reply }
  }
  const ask = async (ws, message) => (ws.send(message), String(await once(ws, 'message').then(([it]) => it)))

  test('refuses another origin, a stranger and another project', async () => {
    const { connect, world } = await startSockets()
    expect([
      await connect({ origin: 'https://other.example.com' }),
      await connect({ cookie: '' }),
      await connect({}, world.billing.id),
      await connect({}, ''),
    ]).toEqual([403, 401, 403, 400])
  })

  test('renews its sign-in, and closes at a logout on another instance', async () => {
    const { connect, clock, provider, at } = await startSockets()
    clock.advance(2 * 3600)
    const ws = await connect()
    expect([await ask(ws, 'Hello'), provider.refreshes]).toEqual(['Hello, alice', 1])
    const closed = once(ws, 'close')
    await at[1].logOut()
    expect((await closed).map(String)).toEqual(['4401', 'invalid_token'])
    expect(await connect()).toBe(401)
  })

  test('handles no message from a client that has not read the close frame', async () => {
    const { connect, sites, reply } = await startSockets()
    const ws = await connect()
    ws.pause()
    await sites[0].iam.close()
    ws.send('Hello')
    await sleep(200)
    expect(reply).not.toHaveBeenCalled()
  })
})

test('GraphQL refuses single fields, shares an exchange, and obeys verify and a logout', async () => {
  const listServers = async (token) => [await projectOf(token)]
  const { world, iam, post, projectOf } = await start('Authorize in a GraphQL resolver', { listServers })
  const field = (alias, { id }) => `${alias}: servers(project: "${id}")`
  const query = `{ ${field('a', world.shop)} ${field('b', world.shop)} ${field('c', world.billing)} }`
  const ask = async (token) => {
    const { data, errors } = (await post(token, '/graphql').send({ query })).body
    return [data, ...new Set(errors.map(({ extensions }) => extensions.code).sort())]
  }
  const [token, nothing] = [world.token(), { a: null, b: null, c: null }]
  expect(await ask(token)).toEqual([{ a: ['shop'], b: ['shop'], c: null }, 'scope_denied'])
  expect(world.iam.calls.filter(({ method }) => method === 'POST')).toHaveLength(2)
  expect(await ask(world.token('banned'))).toEqual([nothing, 'forbidden', 'scope_denied'])
  await iam.revoke(token)
  expect(await ask(token)).toEqual([nothing, 'invalid_token'])
})

test('the job gets a renewed token for a later step, and stops after the logout', async () => {
  const [steps, reportFailure] = [[], jest.fn()]
  const backUpNextVolume = (token) => (steps.push({ token, ...gate() }), steps.at(-1).opened)
  const routes = (app, { iam }) =>
    runRecipe(PAGE, 'Run a job after the response', { app, iam, backUpNextVolume, reportFailure })
  const { signIn, world, clock, worksAtIam } = await startInstances(
    { useRefreshTokens: true },
    { routes, strategy: { allowedDomains: 'any' } },
  )
  const at = await signIn()
  expect((await at[0].send(`/projects/${world.shop.id}/backup`, { method: 'POST' })).status).toBe(202)
  clock.advance(2 * 3600)
  steps[0].open('more')
  await eventually(() => expect(steps).toHaveLength(2))
  expect([await worksAtIam(steps[0].token), await worksAtIam(steps[1].token)]).toEqual([false, true])
  await at[0].logOut()
  steps[1].open('more')
  await eventually(() => expect(reportFailure.mock.calls).toMatchObject([[{ code: 'invalid_token' }]]))
  expect(steps).toHaveLength(2)
})

test('a role change applies to the next request', async () => {
  const world = await startWorld()
  const [iam, token] = [world.auth(), world.token()]
  const setRolesAtIam = (_id, roles) => world.iam.grant(world.staff, world.shop, roles)
  const { changeRoles } = runRecipe(PAGE, 'Apply a role change at once', { iam, setRolesAtIam })
  await changeRoles((await iam.exchange(token, world.inShop)).user.id, ['reader'])
  expect((await iam.exchange(token, world.inShop)).user.roles).toEqual(['reader'])
})
