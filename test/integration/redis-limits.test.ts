// The four rules for logouts in docs/internals/logout.md, on a real Redis and at the limits of its lists.
import { generateKeyPairSync, randomUUID, sign } from 'node:crypto'
import { APPEND_LOG } from '../../lib/redis/scripts'
import { Sealer } from '../../lib/redis/sealer'
import { gate, proxyTo, withoutDelete } from '../support/fake-iam'
import { eventually, listen, movableClock, onCleanup, result, sleep, times } from '../support/harness'
import { CLIENTS, linkTo, logKeyIn, logLengthIn, oneSecond, secret, useFleet } from '../support/redis'

const fleet = useFleet()
const { ask } = fleet
let redis, admin, world, iam, inShop, token, authUrl, events
beforeEach(async () => {
  ;({ redis, admin, world, iam, inShop, token } = fleet)
  // This IAM cannot revoke, so only Redis can keep a logged-out token from another instance.
  authUrl = (await withoutDelete(iam.url)).url
  events = []
})

const instance = (options?) => fleet.instance({ authUrl, idTokens: [iam.issuer], ...options })
const watched = (options?) => instance({ onEvent: (event) => events.push(event), ...options })
const eventsOf = (type) => events.filter((event) => event.type === type)
const logLength = () => logLengthIn(admin)
const expectDenied = (auth, it = token) =>
  eventually(async () => expect(await ask(auth, it)).toBe('invalid_token after 0'))

/** Appends log items as another instance would. Making this many through `revoke` would take minutes. */
async function publish(count, fieldsOf = (): object => ({})) {
  const sealer = new Sealer(Buffer.from(secret), new URL(authUrl).origin, 'scoped-token:')
  const key = await logKeyIn(admin)
  expect(sealer.name('log')).toBe(key)
  const commands = times(count, () => {
    const id = randomUUID()
    const item = sealer.seal(key, { tags: [id], sender: id, id, ...fieldsOf() })
    return ['eval', APPEND_LOG.lua, 1, key, 'epoch', item, id, 0]
  })
  await admin.pipeline(commands).exec()
}

describe('an instance that is over 5,000 items behind', () => {
  test('invalidates its cache once and catches up, while more items keep arriving', async () => {
    // On this link, new items push the oldest ones out of the log during every round trip.
    const [link, bob] = [await linkTo(redis, { bytesPerSecond: 200_000 }), world.token('bob')]
    const [behind, other] = [await instance({ url: link.url }), await instance()]
    await Promise.all([ask(behind), ask(behind, bob)])
    link.cut()
    await other.revoke(token)
    await other.close()
    await publish(5001)
    let isArriving = true
    const arrivals = (async () => {
      while (isArriving) await publish(1).then(() => sleep(10))
    })()
    onCleanup(() => ((isArriving = false), arrivals))

    iam.calls.length = 0
    link.mend()
    await expectDenied(behind)
    const results = []
    while (results.length < 30) results.push(await sleep(50).then(() => result(behind.exchange(bob, inShop))))
    expect([new Set(results), iam.calls.length]).toEqual([new Set(['ok']), 1])

    await (await instance()).revoke(bob)
    await expectDenied(behind, bob)
  })

  test('does not publish again what Redis has accepted, which would put other instances behind', async () => {
    await admin.acl('SETUSER', 'app', 'on', '>pass', '~*', '+@all')
    const behind = await watched({ url: redis.url.replace('//', '//app:pass@') })
    await ask(behind)
    await admin.acl('SETUSER', 'app', '-hmget')
    await behind.revoke(token)
    await publish(5001)
    const length = await logLength()
    await admin.acl('SETUSER', 'app', '+hmget')
    await eventually(() => expect(events.at(-1).type).toBe('store_recovered'))
    expect(await logLength()).toBe(length)
  })

  test('still sends a logout that it has not published yet', async () => {
    const link = await linkTo(redis)
    const behind = await instance({ url: link.url })
    await ask(behind)
    link.cut()
    await eventually(() => expect(behind.stats().storeErrors).toBe(1))
    await behind.revoke(token)
    await publish(5001)
    const length = await logLength()
    link.mend()
    await eventually(async () => expect(await logLength()).toBeGreaterThan(length))
    await expectDenied(await instance())
  })

  test('invalidates what it cached before it first reached Redis', async () => {
    const [link, other] = [await linkTo(redis), await instance()]
    const client = await CLIENTS['node-redis'](link.url)
    link.cut()
    const behind = await instance({ client })
    expect(await ask(behind)).toBe('ok after 1')
    await other.revoke(token)
    await other.close()
    await publish(5001)
    link.mend()
    await expectDenied(behind)
  })

  test('uses the entries in Redis if it has only just started', async () => {
    const first = await instance()
    await ask(first, world.token('bob'))
    await publish(5001)
    await eventually(async () => {
      const fresh = world.token()
      await ask(first, fresh)
      const late = await instance()
      await oneSecond()
      expect(await ask(late, fresh).finally(() => late.close())).toBe('ok after 0')
    })
  })
})

describe('only a new, authenticated fact is written', () => {
  test.each([
    [500, 'an ID token', 1],
    [500, 'an ID token', 2],
    // Each repeat for an IAM token calls the IAM, and calls that the IAM refuses are paced.
    [50, 'an IAM token', 1],
    [50, 'an IAM token', 2],
  ])('%i repeated logouts of %s add nothing, in a fleet of %i', async (repeats, kind, count) => {
    authUrl = iam.url
    const instances = await Promise.all(times(count, () => instance()))
    const leaving = kind === 'an ID token' ? iam.mintIdToken(world.user()) : world.token()
    for (const auth of instances) await ask(auth, leaving)
    await instances[0].revoke(leaving)
    await oneSecond()
    // The same user's other sign-in shows whether a repeat invalidates anything.
    await ask(instances[0])
    const [length, keys] = [await logLength(), await admin.keys('*:ban:*')]

    for (let round = 0; round < repeats / 10; round++)
      await Promise.all(times(10, (index) => instances[index % count].revoke(leaving)))
    expect([await logLength(), (await admin.keys('*:ban:*')).sort()]).toEqual([length, keys.sort()])
    for (const auth of instances) expect(await ask(auth)).toBe('ok after 0')
  })

  test('forged JWTs that differ by a trailing dot add nothing, and leave the real token alone', async () => {
    const [auth, real] = [await instance(), iam.mintIdToken(world.user())]
    await ask(auth, real)
    const signedPart = real.slice(0, real.lastIndexOf('.'))
    iam.calls.length = 0
    for (let index = 0; index < 100; index++) {
      const pair = [`${signedPart}.forged${index}`, `${signedPart}.forged${index}.`]
      const results = await Promise.all(pair.map((it) => result(auth.exchange(it, inShop))))
      expect(results).toEqual(['invalid_token', 'invalid_token'])
      await Promise.all(pair.map((it) => result(auth.revoke(it))))
    }
    expect([await logLength(), await admin.keys('*:ban:*')]).toEqual([0, []])
    expect([await ask(auth, real), await ask(await instance(), real)]).toEqual(times(2, () => 'ok after 0'))
  })
})

describe('the steps of a logout do not depend on each other', () => {
  test.each(['that instance', 'a third instance'])(
    'a scoped token of which one instance has the only copy is revoked by a logout on %s',
    async (where) => {
      authUrl = iam.url
      const [first, holder] = [await instance(), await instance()]
      const scoped = (await first.exchange(token, inShop)).authInfo.token
      expect(await ask(holder)).toBe('ok after 0')
      await first.close()
      await admin.del(await admin.keys('*:entry:*'))
      await (where === 'that instance' ? holder : await instance()).revoke(token)
      await eventually(async () =>
        expect(await result(world.auth().exchange(scoped, inShop))).toBe('invalid_token'),
      )
    },
  )

  test('close() during revoke() lets the logout reach Redis and the IAM', async () => {
    const held = gate()
    const proxy = await proxyTo(iam.url, (_call, forward) => held.opened.then(forward))
    authUrl = proxy.url
    const client = await CLIENTS['node-redis'](redis.url)
    const closing = await watched({ client })
    const revoked = closing.revoke(token)
    await eventually(() => expect(proxy.calls).toHaveLength(1))
    const closed = closing.close().then(() => client.disconnect())
    await sleep(100)
    held.open()
    await Promise.all([revoked, closed])
    expect(eventsOf('logout')).toMatchObject([{ announced: true, revokedAtIam: true }])
    expect(await ask(await instance())).toBe('invalid_token after 0')
    expect(await result(world.auth().exchange(token, inShop))).toBe('invalid_token')
  })
})

describe('a full list degrades once, visibly, and recovers', () => {
  /** Starts an issuer that signs with ES256, which is much faster than the test IAM's RS256. */
  async function startFastIssuer() {
    const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
    const keys = JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] })
    const issuer = await listen((_req, res) => res.setHeader('Content-Type', 'application/json').end(keys))
    const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url')
    const iat = Math.floor(Date.now() / 1000)
    function mint() {
      const claims = { iss: issuer, aud: iam.issuer.audience, sub: randomUUID(), iat, exp: iat + 3600 }
      const signed = `${encode({ alg: 'ES256' })}.${encode(claims)}`
      const signature = sign('sha256', Buffer.from(signed), { key: privateKey, dsaEncoding: 'ieee-p1363' })
      return `${signed}.${signature.toString('base64url')}`
    }
    return { mint, settings: { ...iam.issuer, issuer, jwksUri: issuer } }
  }

  test('none of 17,000 logouts is lost while Redis is away', async () => {
    const [link, issuer] = [await linkTo(redis), await startFastIssuer()]
    const idTokens = [iam.issuer, issuer.settings]
    const [away, other] = [await watched({ url: link.url, idTokens }), await instance({ idTokens })]
    const [first, last] = times(2, (index) => iam.mintIdToken(world.user(`user-${index}`)))
    await Promise.all([ask(other, first), ask(other, last), ask(other), ask(away)])
    link.cut()
    await eventually(() => expect(away.stats().storeErrors).toBe(1))
    await away.revoke(first)
    for (let round = 0; round < 170; round++) await Promise.all(times(100, () => away.revoke(issuer.mint())))
    await away.revoke(last)
    expect(eventsOf('list_full')).toMatchObject([{ list: 'outbox' }])
    expect(eventsOf('logout').filter(({ announced }) => announced)).toEqual([])

    link.mend()
    await expectDenied(other, last)
    await expectDenied(other, first)
    expect((await admin.keys('*:ban:*')).length).toBe(17_002)
    expect([await ask(other), await ask(other)]).toEqual(['ok after 1', 'ok after 0'])
    await away.revoke(token)
    expect([events.at(-1).announced, eventsOf('list_full').length]).toEqual([true, 1])
    await expectDenied(other)
  }, 120_000)

  test('a denylist that the log fills forgets no logout, and admits ID tokens that were issued later', async () => {
    const [auth, other, now] = [await watched(), await instance(), Math.floor(Date.now() / 1000)]
    const idToken = (age) => iam.mintIdToken(world.user(), { iat: now - age, exp: now - age + 3600 })
    const loggedOut = idToken(20)
    await other.revoke(token)
    await other.revoke(loggedOut)
    await other.close()
    const issuedAt = (now - 10) * 1000
    const denial = () => ({ family: randomUUID(), issuedAt, expiresAt: issuedAt + 3_600_000 })
    await publish(1000, () => ({ banned: times(100, denial) }))
    await eventually(() => expect(eventsOf('list_full')).toMatchObject([{ list: 'denylist' }]))

    // The instance has forgotten both logouts, and finds them in Redis.
    expect([await ask(auth), await ask(auth, loggedOut)]).toEqual(times(2, () => 'invalid_token after 0'))
    expect([await ask(auth, idToken(15)), await ask(auth, idToken(0))]).toEqual([
      'invalid_token after 0',
      'ok after 2',
    ])
    expect(eventsOf('list_full')).toHaveLength(1)
  })
})

describe('polling', () => {
  // Intervals run only when a test advances them. So an instance is frozen for as long as the test does not.
  const REAL = [
    ...['Date', 'hrtime', 'nextTick', 'performance', 'queueMicrotask'],
    ...['setImmediate', 'clearImmediate', 'setTimeout', 'clearTimeout'],
  ]
  let auth, client, link, clock
  beforeEach(async () => {
    link = await linkTo(redis)
    client = await CLIENTS['node-redis'](link.url)
    jest.useFakeTimers({ doNotFake: REAL })
    clock = movableClock()
    auth = await watched({ client })
    await ask(auth)
    await repliesArrived()
  })
  afterEach(() => jest.useRealTimers())

  /** Redis replies in order, so the instance's earlier commands have had their replies after this one. */
  const repliesArrived = () => client.ping().then(() => sleep(0))

  /** Lets the instance's timer run for this long, and returns how many commands Redis received meanwhile. */
  async function commandsIn(seconds) {
    await admin.config('RESETSTAT')
    for (let tick = 0; tick < seconds * 4; tick++) {
      clock.advance(0.25)
      jest.advanceTimersByTime(250)
      await repliesArrived()
    }
    const counts = [...(await admin.info('commandstats')).matchAll(/cmdstat_(\w+):calls=(\d+)/g)]
    return counts.reduce((sum, [, name, calls]) => sum + (name === 'ping' ? 0 : Number(calls)), 0)
  }

  async function logOutElsewhere() {
    const other = await instance()
    await other.revoke(token)
    await other.close()
  }

  /** Sends a request while Redis does not reply, and checks that the request waits for exactly 250 ms. */
  async function expectLimitedWait() {
    let outcome
    void ask(auth).then((it) => (outcome = it))
    await jest.advanceTimersByTimeAsync(249)
    expect(outcome).toBeUndefined()
    await jest.advanceTimersByTimeAsync(1)
    await eventually(() => expect(outcome).toBe('ok after 0'))
  }

  test('slows to once a minute after ten idle seconds, and resumes with a request', async () => {
    expect([await commandsIn(10), await commandsIn(120)]).toEqual([40, 2])
    expect([await ask(auth), await commandsIn(1)]).toEqual(['ok after 0', 4])
  })

  test('does not slow down while Redis fails', async () => {
    link.cut()
    await jest.advanceTimersByTimeAsync(15_000)
    link.mend()
    await repliesArrived()
    await commandsIn(2)
    expect(events.at(-1).type).toBe('store_recovered')
  })

  test('instances that notice a lost log at the same time publish each item once', async () => {
    await logOutElsewhere()
    const second = await instance({ client })
    clock.advance(1)
    await Promise.all([expectDenied(auth), expectDenied(second)])
    const length = await logLength()
    await admin.flushall()
    jest.advanceTimersByTime(250)
    await eventually(async () => expect(await admin.keys('*:ban:*')).not.toEqual([]))
    await repliesArrived()
    expect(await logLength()).toBe(length)
  })

  test('an idle instance reads the log before it serves from its cache', async () => {
    await commandsIn(11)
    await logOutElsewhere()
    await commandsIn(1)
    expect(await ask(auth)).toBe('invalid_token after 0')
  })

  test('a process that was frozen reads the log before it serves from its cache', async () => {
    await logOutElsewhere()
    clock.advance(1)
    expect(await ask(auth)).toBe('invalid_token after 0')
  })

  test('one request waits 250 ms for a Redis that does not reply, and later ones do not wait', async () => {
    link.cut()
    clock.advance(5)
    await expectLimitedWait()
    expect([await ask(auth), await ask(auth, world.token('bob'))]).toEqual(['ok after 0', 'ok after 1'])
  })

  test('requests look up the denylist keys as soon as Redis replies, before it has recovered', async () => {
    const other = await instance()
    await ask(other)
    link.cut()
    clock.advance(5)
    await expectLimitedWait()
    await other.revoke(token)
    await other.close()
    await publish(5001)
    await admin.hset(await logKeyIn(admin), 'epoch', 'new')
    // The instance's test write times out, and Redis replies to its next read. That begins a long catch-up.
    await jest.advanceTimersByTimeAsync(500)
    link.mend()
    await repliesArrived()
    expect(await ask(auth)).toBe('invalid_token after 0')
  })

  test('a process that was frozen while Redis failed reads the log when it wakes', async () => {
    link.cut()
    clock.advance(5)
    await expectLimitedWait()
    link.mend()
    await logOutElsewhere()
    clock.advance(5)
    expect(await ask(auth)).toBe('invalid_token after 0')
  })
})
