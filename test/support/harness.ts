import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import express from 'express'
import { ScopedTokenStrategy } from 'passport-scoped-token'
import { startTestIam } from 'passport-scoped-token/testing'
import supertest from 'supertest'

const cleanups = []

afterEach(async () => {
  jest.restoreAllMocks()
  while (cleanups.length > 0) await cleanups.pop()()
})

export { sleep }

export const onCleanup = (cleanup) => void cleanups.push(cleanup)

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** Serves a handler on loopback until the test ends, and gives its origin. */
export async function listen(handler, server = createServer({ maxHeaderSize: 128 * 1024 }, handler)) {
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 2048 }), 'listening')
  onCleanup(() => {
    server.close()
    server.closeAllConnections()
  })
  return `http://127.0.0.1:${server.address().port}`
}

export function strategy(options, verify?) {
  const made = new ScopedTokenStrategy(options, verify)
  onCleanup(() => made.close())
  return made
}

export const showUser = (req, res) => res.json(req.user ?? null)

// Express knows an error handler by its four parameters.
// eslint-disable-next-line @typescript-eslint/no-unused-vars
export const showError = (error, _req, res, _next) =>
  res.status(error.status ?? 500).json({ passedOn: error.message, code: error.code })

/** Serves an app that `define` fills, and gives `get(token, path)`, with `get.http` and `get.origin` for other requests. */
export async function serve(define) {
  const app = express()
  define(app)
  const origin = await listen(app.use(showError))
  const http = supertest(origin)
  const get = (token?, path = '/') =>
    token === undefined ? http.get(path) : http.get(path).set('X-Auth-Token', token)
  return Object.assign(get, { http, origin })
}

/** Serves one route that answers with `req.user`, unless its last handler answers first. */
export const route = (...handlers) => serve((app) => app.get(['/', '/:id'], ...handlers, showUser))

/** Such as `200` or `403 missing_role`. */
export const outcome = ({ status, body }) => [status, body?.error?.reason ?? body?.code].join(' ').trim()

/** `ok`, or the reason for which a call of the strategy was rejected. */
export const result = (promise) =>
  promise.then(
    () => 'ok',
    (error) => error.code ?? error.message,
  )

/** A test IAM with two tenants. `auth(options)` makes a strategy for it. */
export async function startWorld(flavour = 'keystone') {
  const iam = await startTestIam({ flavour })
  onCleanup(() => iam.close())
  return {
    ...seedWorld(iam),
    auth: (options?, verify?) => strategy({ authUrl: iam.url, ...options }, verify),
  }
}

export function seedWorld(iam) {
  const [acme, globex] = ['acme', 'globex'].map((name) => iam.addDomain(name))
  const [shop, billing, office] = ['shop', 'billing', 'Büro 東京'].map((name) => iam.addProject(name, acme))
  const foreignShop = iam.addProject('shop', globex)
  const [admins, staff] = ['admins', 'staff'].map((name) => iam.addGroup(name, acme))
  const strangers = iam.addGroup('admins', globex)
  iam.grant(admins, shop, ['admin'])
  iam.grant(admins, acme, ['te_admin', 'secu_admin'])
  iam.grant(staff, shop, ['member'])
  iam.grant(staff, office, ['member'])
  iam.grant(strangers, foreignShop, ['te_admin'])
  iam.grant(strangers, globex, ['te_admin'])
  const user = (name = 'alice', groups = [staff]) => ({ name, domain: acme, groups })
  return {
    ...{ iam, acme, globex, shop, billing, office, foreignShop, admins, staff, user },
    mallory: { name: 'mallory', domain: globex, groups: [strangers] },
    token: (name?, groups?) => iam.mintToken(user(name, groups)),
    inShop: { project: { id: shop.id } },
    inOffice: { project: { id: office.id } },
    inBilling: { project: { id: billing.id } },
  }
}

/** Moves the wall clock, for the library and the test IAM alike. Timers keep running in real time. */
export function movableClock() {
  const realNow = Date.now
  let offsetMs = 0
  jest.spyOn(Date, 'now').mockImplementation(() => realNow() + offsetMs)
  return { advance: (seconds) => void (offsetMs += seconds * 1000) }
}

export async function eventually(check) {
  for (let attempt = 0; ; attempt++) {
    try {
      return await check()
    } catch (error) {
      if (attempt === 600) throw error
      await sleep(25)
    }
  }
}
