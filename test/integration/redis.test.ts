import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { redisStore } from 'passport-scoped-token/redis'
import supertest from 'supertest'
import { IN_PROJECT, gate, holdingFirstAnswer, proxyTo } from '../support/fake-iam'
import { eventually, movableClock, onCleanup, result, sleep, startWorld, times } from '../support/harness'
import { linkTo, oneSecond, secret, useFleet } from '../support/redis'
import { startChild, stopChild, waitUntil } from './rig/processes'
import storedV1 from './redis-format-v1.json'

const fleet = useFleet()
const { instance, ask } = fleet
let redis, admin, world, iam, inShop, token
beforeEach(() => void ({ redis, admin, world, iam, inShop, token } = fleet))

const entryKeys = () => admin.keys('scoped-token:entry:*')

describe.each(['node-redis', 'ioredis'])('with %s', (kind) => {
  test('instances share an exchange, and a hit needs no Redis', async () => {
    const [one, two] = [await instance({ kind, catalog: true }), await instance({ catalog: true })]
    const [first, second] = await Promise.all([one, two].map((it) => it.exchange(token, inShop)))
    expect([second, second.authInfo.token, iam.calls.length]).toEqual([first, first.authInfo.token, 1])
    await admin.del(await entryKeys())
    expect([await ask(one), await ask(two)]).toEqual(['ok after 0', 'ok after 0'])
  })

  test('a logout on an instance that never saw the token reaches the others, and its scoped token', async () => {
    const [one, two, bob] = [await instance(), await instance({ kind }), world.token('bob')]
    const scoped = (await one.exchange(token, inShop)).authInfo.token
    await Promise.all([ask(one, `${token}==`), ask(one, bob)])
    await one.close()
    const three = await instance({ kind })
    expect([await ask(three), await ask(three, bob)]).toEqual(['ok after 0', 'ok after 0'])

    await two.revoke(token)
    expect([await ask(two), await ask(world.auth(), scoped)]).toEqual([
      'invalid_token after 0',
      'invalid_token after 2',
    ])
    await oneSecond()
    expect([await ask(three), await ask(await instance(), `${token}==`)]).toEqual(
      times(2, () => 'invalid_token after 0'),
    )
    expect(await ask(three, bob)).toBe('ok after 0')
  })

  test('every key expires, and a dump shows no token, user or role', async () => {
    const [auth, idToken] = [
      await instance({ kind, idTokens: [iam.issuer] }),
      iam.mintIdToken(world.user('bob')),
    ]
    const { user, authInfo } = await auth.exchange(token, inShop)
    await auth.exchange(idToken, inShop)
    await auth.revoke(idToken)
    const keys = await admin.keys('*')
    const readers = { string: 'get', set: 'smembers', hash: 'hgetall' }
    const values = await Promise.all(keys.map(async (key) => admin[readers[await admin.type(key)]](key)))
    expect(new Set(keys.map((key) => key.split(':')[1]))).toEqual(new Set(['entry', 'held', 'log', 'ban']))
    for (const key of keys) expect(await admin.pttl(key)).toBeGreaterThan(0)

    const plain = JSON.stringify([keys, values])
    const decoded = plain
      .match(/v1\.[\w-]+/g)
      .map((it) => Buffer.from(it.slice(3), 'base64url').toString('latin1'))
    for (const text of [token, idToken, authInfo.token, user.id, 'alice', 'member', inShop.project.id]) {
      expect(plain + decoded.join()).not.toContain(text)
    }
  })

  test.each(['frozen', 'down'])(
    'requests and logouts are served while Redis is %s, and sharing resumes',
    async (state) => {
      const errors = []
      const auth = await instance({
        kind,
        onEvent: (event) => event.type === 'store_error' && errors.push(event.message),
      })
      await ask(auth)
      await (state === 'frozen' ? redis.freeze() : redis.stop())
      expect(await ask(auth, world.token('bob'))).toBe('ok after 1')
      await auth.revoke(token)
      expect([await ask(auth), errors]).toEqual([
        'invalid_token after 0',
        [expect.stringContaining('Redis is not in use')],
      ])

      await (state === 'frozen' ? redis.thaw() : redis.restart())
      const other = await instance()
      await eventually(async () => {
        const carol = world.token('carol')
        await ask(auth, carol)
        expect(await ask(other, carol)).toBe('ok after 0')
      })
      await oneSecond()
      expect(await ask(other)).toBe('invalid_token after 0')
    },
  )
})

test.each([
  ['tampered', (own) => own.slice(0, 80) + (own[80] === 'A' ? 'B' : 'A') + own.slice(81)],
  ['swapped', (_own, other) => other],
  ['of an unknown version', (own) => own.replace('v1.', 'v2.')],
  ['cut short', (own) => own.slice(0, 30)],
  ['plain JSON', () => '{"value":{}}'],
])('an entry that is %s is a miss', async (_how, spoil) => {
  const writer = await instance()
  await ask(writer)
  const [own] = await entryKeys()
  await ask(writer, world.token('root', [world.admins]))
  const other = (await entryKeys()).find((key) => key !== own)
  await admin.set(own, spoil(await admin.get(own), await admin.get(other)))
  const reader = await instance()
  expect([await ask(reader), (await reader.exchange(token, inShop)).user.name]).toEqual([
    'ok after 1',
    'alice',
  ])
})

test.each(['kept', 'lost', 'garbled'])(
  'an entry that is put back after a logout is a miss, with the log %s',
  async (state) => {
    const auth = await instance()
    await ask(auth)
    const [[key], [log]] = [await entryKeys(), await admin.keys('*:log:*')]
    const value = await admin.get(key)
    // Another sign-in logs out, so that no denial hides what becomes of the entry.
    await auth.revoke(world.token())
    await auth.close()
    iam.revoke(token)
    if (state === 'lost') await admin.del(log)
    if (state === 'garbled') await admin.hset(log, '1', 'garbled', '2', 'garbled')
    await admin.set(key, value)
    expect(await ask(await instance())).toBe('invalid_token after 2')
  },
)

test('an entry from a clock far ahead is a miss', async () => {
  const clock = movableClock()
  clock.advance(60)
  await ask(await instance())
  clock.advance(-60)
  expect(await ask(await instance())).toBe('ok after 1')
})

test('what version 1 stored still opens', async () => {
  for (const command of storedV1.commands) await admin.call(...command)
  jest.spyOn(Date, 'now').mockReturnValue(storedV1.writtenAt + 1000)
  // An agent that opens no socket: the entry can only come from Redis.
  const agent = { protocol: 'https:', addRequest: () => JSON.parse('no network') }
  const auth = await instance({ authUrl: storedV1.authUrl, agent })
  const { user, authInfo } = await auth.exchange('kept-token', IN_PROJECT)
  expect([user, authInfo.token]).toEqual([storedV1.user, 'scoped-secret'])
  expect(await result(auth.exchange('logged-out-token', IN_PROJECT))).toBe('iam_unavailable')
})

test("apps with another IAM, other rules or another secret use none of each other's entries", async () => {
  const local = iam.mintToken({ ...world.user(), local: true })
  await ask(await instance({ allowLocalUsers: true }), local)
  expect(await ask(await instance(), local)).toBe('not_federated after 1')
  expect(await ask(await instance({ allowLocalUsers: true }), local)).toBe('ok after 0')
  await ask(await instance())
  expect(await ask(await instance({ allowedDomains: [world.globex.id] }))).toBe('scope_denied after 1')
  expect(await ask(await instance({ authUrl: (await startWorld()).iam.url }))).toBe('invalid_token after 0')
  expect(await ask(await instance({ store: { secret: secret.toUpperCase() } }))).toBe('ok after 1')
})

test('with failClosed, an instance that is cut off stops using its cache, and catches up later', async () => {
  const link = await linkTo(redis)
  const [cutOff, other, bob] = [
    await instance({ url: link.url, store: { failClosed: true }, cache: { staleSeconds: 600 } }),
    await instance(),
    world.token('bob'),
  ]
  await Promise.all([ask(cutOff), ask(cutOff, bob), ask(cutOff, `${token}=`)])
  link.cut()
  await other.revoke(token)
  await oneSecond()
  expect([await ask(cutOff), await ask(cutOff, bob)]).toEqual(['invalid_token after 2', 'ok after 1'])
  link.mend()
  await oneSecond()
  expect(await result(cutOff.exchange(`${token}=`, inShop))).toBe('invalid_token')
})

test('a logout made while cut off is published when the link is back', async () => {
  const link = await linkTo(redis)
  const [cutOff, other] = [await instance({ url: link.url }), await instance()]
  await Promise.all([ask(cutOff, world.token('bob')), ask(other)])
  link.cut()
  await eventually(() => expect(cutOff.stats().storeErrors).toBe(1))
  await cutOff.revoke(token)
  link.mend()
  await eventually(async () => expect(await result(other.exchange(token, inShop))).toBe('invalid_token'))
})

test('when Redis comes back from a snapshot, a logout since then still holds', async () => {
  const auth = await instance()
  await ask(auth)
  const snapshot = await Promise.all(
    (await admin.keys('*')).map(async (key) => [key, await admin.dumpBuffer(key)]),
  )
  await auth.revoke(token)
  await admin.multi(snapshot.map(([key, value]) => ['restore', key, 60_000, value, 'REPLACE'])).exec()
  await oneSecond()
  expect([await ask(auth), await ask(await instance())]).toEqual(times(2, () => 'invalid_token after 0'))
})

test('a logout during a freeze is written once', async () => {
  const auth = await instance()
  await ask(auth)
  redis.freeze()
  await eventually(() => expect(auth.stats().storeErrors).toBe(1))
  await auth.revoke(token)
  await sleep(1500)
  redis.thaw()
  await oneSecond()
  expect(await admin.hget((await admin.keys('*:log:*'))[0], 'last')).toBe('1')
})

test('with failClosed, instances invalidate their caches when Redis loses its data', async () => {
  const auth = await instance({ store: { failClosed: true } })
  await ask(auth)
  await admin.flushall()
  await oneSecond()
  expect(await ask(auth)).toBe('ok after 1')
})

test('an exchange under way on another instance does not survive a logout', async () => {
  const proxy = await holdingFirstAnswer(iam.url)
  const [one, two] = [await instance({ authUrl: proxy.url }), await instance({ authUrl: proxy.url })]
  const underWay = ask(one)
  const scoped = await proxy.answered
  await two.revoke(token)
  proxy.release()
  await underWay
  await oneSecond()
  for (const auth of [one, two]) expect(await result(auth.exchange(token, inShop))).toBe('invalid_token')
  await eventually(async () =>
    expect(await result(world.auth().exchange(scoped, inShop))).toBe('invalid_token'),
  )
})

test('an ID token is federated once for all instances, and its denial outlasts the log', async () => {
  const [options, idToken] = [{ idTokens: [iam.issuer] }, iam.mintIdToken(world.user())]
  const [one, two] = [await instance(options), await instance(options)]
  expect([await ask(one, idToken), await ask(two, idToken, world.inOffice)]).toEqual([
    'ok after 2',
    'ok after 1',
  ])
  await two.revoke(idToken)
  await oneSecond()
  expect(await result(one.exchange(idToken, inShop))).toBe('invalid_token')
  await admin.del(await admin.keys('*:log:*'))
  expect(await ask(await instance(options), idToken)).toBe('invalid_token after 0')
})

test('shared entries keep their age, serve as stale entries, and are invalidated by a refusal on any instance', async () => {
  const [options, clock] = [{ cache: { ttlSeconds: 100, staleSeconds: 200 } }, movableClock()]
  await ask(await instance(options))
  clock.advance(50)
  expect(await ask(await instance(options), token, inShop, { maxAgeSeconds: 40 })).toBe('ok after 1')
  clock.advance(150)
  iam.setOutage('down')
  const late = await instance(options)
  expect([await ask(late), late.stats().staleHits]).toEqual(['ok after 3', 1])

  iam.setOutage(null)
  iam.revoke(token)
  await ask(await instance(options), token, world.inOffice)
  iam.setOutage('down')
  await oneSecond()
  expect(await ask(late)).toBe('iam_unavailable after 3')
})

describe('over four processes', () => {
  async function startProcess(authUrl) {
    const settings = JSON.stringify({ authUrl, scope: inShop, redisUrl: redis.url, secret })
    const child = startChild(process.execPath, [require.resolve('./redis-instance'), settings])
    onCleanup(() => stopChild(child))
    const port = await waitUntil('an instance', () => /port (\d+)/.exec(child.output())?.[1])
    const get = () => supertest(`http://127.0.0.1:${port}`).get('/').set('X-Auth-Token', token)
    return {
      child,
      get: () =>
        get().then(
          ({ status }) => status,
          () => 'died',
        ),
    }
  }

  test('500 simultaneous first requests make one call, even if it outlasts the lease', async () => {
    const slow = await proxyTo(iam.url, (_call, forward) => sleep(1500).then(forward))
    const processes = await Promise.all(times(4, () => startProcess(slow.url)))
    expect(new Set(await Promise.all(times(500, (index) => processes[index % 4].get())))).toEqual(
      new Set([200]),
    )
    expect(slow.calls).toHaveLength(1)
  })

  test('a process that stalls for a second while it waits for the lock goes on waiting', async () => {
    const held = gate()
    const proxy = await proxyTo(iam.url, (_call, forward) => held.opened.then(forward))
    const [holder, waiter] = await Promise.all(times(2, () => startProcess(proxy.url)))
    const responses = [holder.get()]
    await eventually(() => expect(proxy.calls).toHaveLength(1))
    responses.push(waiter.get())
    // Only a process that finds the lock taken sends a second SET.
    await eventually(async () =>
      expect(await admin.info('commandstats')).not.toContain('cmdstat_set:calls=1,'),
    )
    waiter.child.kill('SIGSTOP')
    await sleep(1200)
    waiter.child.kill('SIGCONT')
    await sleep(300)
    held.open()
    expect([await Promise.all(responses), proxy.calls.length]).toEqual([[200, 200], 1])
  })

  test('if the process that is exchanging is killed, one other takes over', async () => {
    const proxy = await proxyTo(iam.url, (_call, forward) =>
      proxy.calls.length === 1 ? undefined : forward(),
    )
    const [victim, ...others] = await Promise.all(times(4, () => startProcess(proxy.url)))
    const doomed = victim.get()
    await eventually(() => expect(proxy.calls).toHaveLength(1))
    const waiting = times(60, (index) => others[index % 3].get())
    await sleep(200)
    await stopChild(victim.child, 'SIGKILL')
    expect([await doomed, new Set(await Promise.all(waiting)), proxy.calls.length]).toEqual([
      'died',
      new Set([200]),
      2,
    ])
  })
})

test('nothing but the client keeps a process alive, even without close()', async () => {
  const program = `
    const { ScopedTokenStrategy } = require('passport-scoped-token')
    const { redisStore } = require('passport-scoped-token/redis')
    const [authUrl, url, secret, token, id] = process.argv.slice(1)
    require('redis').createClient({ url }).connect().then(async (client) => {
      const iam = new ScopedTokenStrategy({ authUrl, cache: { store: redisStore({ client, secret }) } })
      console.log((await iam.exchange(token, { project: { id } })).user.name)
      await client.close()
    })`
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['-e', program, iam.url, redis.url, secret, token, inShop.project.id],
    { timeout: 50_000 },
  )
  expect(stdout).toBe('alice\n')
})

test('an invalid option throws an error that names it', () => {
  expect(() => redisStore({ client: admin, secret: 'short' })).toThrow('secret must be')
  expect(() => redisStore({ client: admin, secret: new DataView(new ArrayBuffer(32)) })).toThrow(
    'secret must be',
  )
  expect(() => redisStore({ client: redis.url, secret })).toThrow('client must be')
  expect(() => redisStore({ client: admin, secret, failClosed: 'yes' })).toThrow('failClosed must be')
})
