import { once } from 'node:events'
import { connect } from 'node:net'
import { Router } from 'express'
import passport from 'passport'
import { fromHeader, requireRole } from 'passport-scoped-token'
import { audit } from 'passport-scoped-token/audit'
import { mockAuth } from 'passport-scoped-token/testing'
import { eventually, onCleanup, serve, showUser, sleep, startWorld, times } from '../support/harness'

const USER = 'service/security/account/user'
const host = { address: '127.0.0.1' }
const ANONYMOUS = { typeURI: USER, id: 'unknown', name: 'unknown', host }

/** Serves an audited app. `written(count)` waits until there are exactly that many records, and returns them. */
async function audited(define, before = []) {
  const records = []
  const get = await serve((app) =>
    define(
      app.use(
        ...before,
        audit((record) => records.push(record)),
      ),
    ),
  )
  const written = (count = 1) => eventually(() => (expect(records).toHaveLength(count), records))
  return { get, records, written }
}

/** Sends requests as they are written, on one connection, and returns its socket. */
async function sendRaw(origin, lines, token = '') {
  const socket = connect(new URL(origin).port, '127.0.0.1').resume()
  onCleanup(() => socket.destroy())
  await once(socket, 'connect')
  socket.write(
    lines.map((line) => `${line} HTTP/1.1\r\nHost: app\r\nX-Auth-Token: ${token}\r\n\r\n`).join(''),
  )
  return socket
}

/** Returns middleware that holds each request until its client has disconnected, and the requests that it has seen. */
function untilDisconnected() {
  const seen = []
  const hold = (req, _res, next) => {
    seen.push(req)
    req.socket.once('close', () => setImmediate(next))
  }
  return { hold, arrived: () => eventually(() => expect(seen).toHaveLength(1)) }
}

test('an admitted request is recorded with its user, scope, address, path and status', async () => {
  const { auth, token, inShop, shop, acme } = await startWorld()
  const router = Router().delete('/reports/:id', auth().requireScope(inShop), showUser)
  const { get, written } = await audited((app) => app.use('/v1', router))
  const start = Date.now()
  const { body: user } = await get.http.delete('/v1/reports/7?force=1').set('X-Auth-Token', token())

  const [record] = await written()
  expect(record).toStrictEqual({
    typeURI: 'http://schemas.dmtf.org/cloud/audit/1.0/event',
    eventType: 'activity',
    id: expect.stringMatching(/^[\da-f-]{36}$/),
    eventTime: expect.stringMatching(/^\d{4}-.*\.\d{3}\+00:00$/),
    action: 'delete',
    outcome: 'success',
    reason: { reasonType: 'HTTP', reasonCode: '200' },
    initiator: { typeURI: USER, id: user.id, name: 'alice', domain: acme.id, project_id: shop.id, host },
    target: { typeURI: 'service', id: 'unknown' },
    observer: { id: 'target' },
    requestPath: '/v1/reports/7',
  })
  expect(Date.parse(record.eventTime)).toBeGreaterThanOrEqual(start)
  expect(Date.parse(record.eventTime)).toBeLessThanOrEqual(Date.now())
})

test.each([
  ['get', 200, 'read', 'success'],
  ['head', 304, 'read', 'success'],
  ['post', 399, 'create', 'success'],
  ['put', 400, 'update', 'failure'],
  ['patch', 500, 'update', 'failure'],
  ['options', 204, 'unknown', 'success'],
])('%s with the status %i is recorded as %s and %s', async (method, status, action, outcome) => {
  const { get, written } = await audited((app) => app.use((_req, res) => res.status(status).end()))
  await get.http[method]('/')
  expect(await written()).toMatchObject([{ action, outcome, reason: { reasonCode: String(status) } }])
})

describe('the initiator', () => {
  test('is the refused user if the IAM identified them, and unknown for an invalid token', async () => {
    const { auth, token, inShop, inBilling, shop } = await startWorld()
    const iam = auth()
    const { get, written } = await audited((app) =>
      app
        .get('/shop', iam.requireScope(inShop), requireRole('admin'))
        .get('/billing', iam.requireScope(inBilling)),
    )
    const alice = token()
    await get(undefined, '/shop')
    await get('invalid', '/shop')
    await get(alice, '/shop')
    await get(alice, '/billing')
    // This refusal comes from the cache.
    await get(alice, '/billing')

    const records = await written(5)
    expect(
      records.map((it) => [it.outcome, it.reason.reasonCode, it.initiator.name, it.initiator.project_id]),
    ).toEqual([
      ['failure', '401', 'unknown', undefined],
      ['failure', '401', 'unknown', undefined],
      ['failure', '403', 'alice', shop.id],
      ['failure', '403', 'alice', undefined],
      ['failure', '403', 'alice', undefined],
    ])
    expect(records[1].initiator).toStrictEqual(ANONYMOUS)
  })

  test('has a domain scope, a system scope, and the service that acts for the user', async () => {
    const { iam, auth, user, admins, acme } = await startWorld()
    iam.grant(admins, 'system', ['reader'])
    const strategy = auth({ allowedDomains: [acme.id], serviceTokens: { allowedDomains: ['default'] } })
    const { get, written } = await audited((app) =>
      app.use(strategy.requireScope('from-token', { allowSystemScope: true }), (req, res) =>
        res.json({ id: req.user.id, service_user_id: req.authInfo.service?.id }),
      ),
    )
    const tokenFor = (scope) => iam.mintToken(user('root', [admins]), { scope })
    await get(tokenFor({ domain: acme }))
    const { body } = await get(tokenFor({ system: { all: true } })).set(
      'X-Service-Token',
      iam.mintServiceToken(),
    )

    const root = { typeURI: USER, id: body.id, name: 'root', domain: acme.id, host }
    expect((await written(2)).map(({ initiator }) => initiator)).toStrictEqual([
      { ...root, domain_id: acme.id },
      { ...root, system_scope: 'all', service_user_id: body.service_user_id },
    ])
  })

  test("is the IAM's user with passport.authenticate, even if verify replaces req.user", async () => {
    const { auth, token, inShop } = await startWorld()
    const iam = auth({ scope: inShop }, () => ({ id: 7, name: 'row of the database' }))
    const { get, written } = await audited((app) => app.use(passport.authenticate(iam), showUser))
    expect((await get(token())).body.id).toBe(7)
    expect((await written())[0].initiator.name).toBe('alice')
  })

  test('is the user whom Passport admits or refuses through a callback', async () => {
    const { auth, token, inShop, shop } = await startWorld()
    const iam = auth({ scope: inShop })
    const { get, written } = await audited((app) =>
      app.use((req, res) =>
        passport.authenticate(iam, (_error, user) => res.sendStatus(user ? 200 : 404))(req, res),
      ),
    )
    await get(token())
    await get(token('guest', []))
    expect((await written(2)).map(({ initiator }) => [initiator.name, initiator.project_id])).toEqual([
      ['alice', shop.id],
      ['guest', undefined],
    ])
  })

  describe('is not the refused user if a later strategy admits the request', () => {
    const apiKey = {
      authenticate() {
        setTimeout(() => this.success({ id: 'robot' }), 100)
      },
    }
    const redirect = (_req, res) => res.redirect('/')

    test.each([
      [
        'as req.user',
        (chain) => [passport.authenticate(chain, { session: false, authInfo: false }), redirect],
      ],
      [
        'under another property',
        (chain) => [passport.authenticate(chain, { assignProperty: 'robot' }), redirect],
      ],
      [
        'through a callback',
        (chain) => [(req, res) => passport.authenticate(chain, () => res.end())(req, res)],
      ],
    ])('%s', async (_, handlersFor) => {
      const { auth, token, inBilling } = await startWorld()
      const { get, written } = await audited((app) =>
        app.use(handlersFor([auth({ scope: inBilling }), apiKey])),
      )
      await get(token())
      expect((await written())[0].initiator).toStrictEqual(ANONYMOUS)
    })

    test('after its client has disconnected', async () => {
      const { auth, token, inBilling } = await startWorld()
      const disconnect = {
        authenticate(req) {
          req.socket.destroy()
          this.fail()
        },
      }
      const chain = passport.authenticate([auth({ scope: inBilling }), disconnect, apiKey], {
        session: false,
      })
      const { get, written } = await audited((app) => app.use(chain, redirect))
      await sendRaw(get.origin, ['DELETE /'], token())
      expect((await written())[0].initiator).toStrictEqual(ANONYMOUS)
    })

    test("but the second cloud's user", async () => {
      const [one, two] = [await startWorld(), await startWorld('otc')]
      const chain = [
        one.auth({ scope: one.inBilling }),
        two.auth({ scope: two.inShop, tokenFrom: fromHeader('X-Otc') }),
      ]
      const { get, written } = await audited((app) => app.use(passport.authenticate(chain), showUser))
      await get(one.token()).set('X-Otc', two.token('bob'))
      await get(one.token())
      expect((await written(2)).map(({ initiator }) => initiator.name)).toEqual(['bob', 'alice'])
    })
  })

  test("is the user of authorize, and the scope is the middleware's if there is one", async () => {
    const { auth, token, inShop, inOffice, inBilling, shop, office } = await startWorld()
    const iam = auth({ allowedDomains: 'any' })
    const tryScope = (scope) => (req, res) =>
      iam
        .authorize(req, scope)
        .catch(Boolean)
        .then(() => res.end())
    const { get, written } = await audited((app) =>
      app
        .get('/alone', tryScope(inOffice))
        .get('/second', iam.requireScope(inShop), tryScope(inOffice))
        .get('/refused', tryScope(inBilling)),
    )
    for (const path of ['/alone', '/second', '/refused']) await get(token(), path)
    expect((await written(3)).map(({ initiator }) => [initiator.name, initiator.project_id])).toEqual([
      ['alice', office.id],
      ['alice', shop.id],
      ['alice', undefined],
    ])
  })

  test('is still named after the app has replaced req.authInfo, also with mockAuth', async () => {
    const { auth, token, inShop } = await startWorld()
    const replace = (req, res) => res.json((req.authInfo = {}))
    const { get, written } = await audited((app) =>
      app.get('/', auth().requireScope(inShop), replace).get('/mock', mockAuth({ name: 'ann' }), replace),
    )
    await get(token())
    await get(token(), '/mock')
    expect((await written(2)).map(({ initiator }) => initiator.name)).toEqual(['alice', 'ann'])
  })

  test.each([
    [false, '127.0.0.1'],
    ['loopback', '203.0.113.9'],
  ])('with trust proxy %s, has the address %s', async (trust, address) => {
    const { get, written } = await audited((app) => app.set('trust proxy', trust).use(showUser))
    await get().set('X-Forwarded-For', '203.0.113.9')
    expect((await written())[0].initiator.host).toEqual({ address })
  })

  test('is correct for each of 200 simultaneous users', async () => {
    const { auth, token, inShop } = await startWorld()
    const { get, written } = await audited((app) => app.use(auth().requireScope(inShop), showUser))
    await Promise.all(times(200, (index) => get(token(`user${index}`), `/user${index}`)))
    const records = await written(200)
    expect(records.filter(({ initiator, requestPath }) => requestPath !== `/${initiator.name}`)).toEqual([])
    expect(new Set(records.map(({ id }) => id)).size).toBe(200)
  })
})

test.each(['keystone', 'otc'])(
  'on %s, no token, query string or password reaches a record',
  async (flavour) => {
    const { iam, token, user } = await startWorld(flavour)
    const { get, written } = await audited((app) => app.use(showUser))
    const sha512 = 'f'.repeat(128)
    const paths = {
      '/a?access_token=secret': '/a',
      '/a#access_token=secret': '/a',
      'http://ann:secret@app/a?b': '/a',
      'http://app?b=/secret': '/',
      [`/tokens/${encodeURIComponent(token())}/a`]: '/tokens/[cut]/a',
      [`/tokens/${iam.mintIdToken(user())}`]: '/tokens/[cut]',
      [`/blobs/${sha512}/B%C3%BCro`]: `/blobs/${sha512}/B%C3%BCro`,
    }
    await sendRaw(
      get.origin,
      Object.keys(paths).map((path) => `GET ${path}`),
      'secret',
    )
    const records = await written(Object.keys(paths).length)
    expect(records.map(({ requestPath }) => requestPath)).toEqual(Object.values(paths))
    expect(JSON.stringify(records)).not.toContain('secret')
  },
)

describe('a client that disconnects', () => {
  test.each([
    ['before the status', () => undefined, undefined],
    ['during the body', (res) => res.write('part'), '200'],
  ])('%s leaves one record with an unknown outcome', async (_, respond, reasonCode) => {
    const { auth, token, inShop } = await startWorld()
    const responses = []
    const { get, records, written } = await audited((app) =>
      app.use(auth().requireScope(inShop), (_req, res) => responses.push(res) && respond(res)),
    )
    const socket = await sendRaw(get.origin, ['POST /jobs'], token())
    await eventually(() => expect(responses).toHaveLength(1))
    socket.destroy()

    const [record] = await written()
    expect(record).toMatchObject({ outcome: 'unknown', initiator: { name: 'alice', host } })
    expect(record.reason?.reasonCode).toBe(reasonCode)
    responses[0].end()
    await sleep(100)
    expect(records).toHaveLength(1)
  })

  test.each(['before', 'after'])(
    '%s it reaches audit() is still named in the record if its handler runs',
    async (when) => {
      const { auth, token, inShop } = await startWorld()
      const { hold, arrived } = untilDisconnected()
      const [before, after] = when === 'before' ? [[hold], []] : [[], [hold]]
      const { get, written } = await audited(
        (app) => app.use(...after, auth().requireScope(inShop), (_req, res) => res.sendStatus(204)),
        before,
      )
      const socket = await sendRaw(get.origin, ['DELETE /reports/7'], token())
      await arrived()
      socket.destroy()
      expect(await written()).toMatchObject([{ outcome: 'success', initiator: { name: 'alice' } }])
    },
  )

  test('after pipelining its requests leaves a record for each', async () => {
    const { auth, token, inShop } = await startWorld()
    const warn = jest.spyOn(process, 'emitWarning')
    let handled = 0
    const { get, written } = await audited((app) =>
      app.use(auth().requireScope(inShop), () => void handled++),
    )
    const socket = await sendRaw(
      get.origin,
      times(20, (index) => `DELETE /${index}`),
      token(),
    )
    await eventually(() => expect(handled).toBe(20))
    socket.destroy()
    expect(new Set((await written(20)).map(({ requestPath }) => requestPath)).size).toBe(20)
    expect(warn).not.toHaveBeenCalled()
  })

  test('is eventually recorded, even if the app never identifies it and never responds', async () => {
    const { hold, arrived } = untilDisconnected()
    const { get, records } = await audited((app) => app.use(hold, () => undefined))
    const socket = await sendRaw(get.origin, ['GET /'])
    await arrived()
    socket.destroy()
    while (records.length === 0) await sleep(100)
    expect(records).toMatchObject([{ outcome: 'unknown', initiator: ANONYMOUS }])
  })
})

test.each([
  ['throws', () => JSON.parse('{'), /failed: .*JSON/],
  [
    'rejects',
    () => Promise.reject(new Error('The disk\nis full')),
    /failed: The disk is full\. Records lost so far: 1\./,
  ],
  ['rejects without an error', () => Promise.reject(Object.create(null)), /not an error/],
])('a write function that %s does not affect requests, and causes one warning', async (_, fail, message) => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation()
  const write = jest.fn(fail)
  const get = await serve((app) => app.use(audit(write), showUser))
  for (let count = 0; count < 3; count++) expect((await get()).status).toBe(200)
  await eventually(() => expect(write).toHaveBeenCalledTimes(3))
  expect(warn.mock.calls).toEqual([[expect.stringMatching(message), { code: 'SCOPED_TOKEN_AUDIT' }]])
})

test('a write function that never finishes delays no request', async () => {
  const get = await serve((app) =>
    app.use(
      audit(() => new Promise(() => undefined)),
      showUser,
    ),
  )
  expect([(await get()).status, (await get()).status]).toEqual([200, 200])
})

test('audit throws at once unless it gets a function', () => {
  expect(() => audit(console)).toThrow('the argument of audit must be a function')
})
