import { gate, proxyTo, withoutDelete } from '../support/fake-iam'
import { eventually, result, times } from '../support/harness'
import { linkTo, useFleet } from '../support/redis'

const fleet = useFleet()
const { ask } = fleet
let redis, admin, world, iam, token, authUrl
beforeEach(async () => {
  ;({ redis, admin, world, iam, token } = fleet)
  // Without DELETE, only the fleet's own word keeps a token out.
  authUrl = (await withoutDelete(iam.url)).url
})

const instance = (options?) => fleet.instance({ authUrl, ...options })
const banKeys = () => admin.keys('*:ban:*')
const logKey = () =>
  eventually(async () => {
    const keys = await admin.keys('*:log:*')
    expect(keys).toHaveLength(1)
    return keys[0]
  })

test('a ban that has left the log is written again when Redis loses it', async () => {
  const first = await instance()
  await first.revoke(token)
  await first.close()
  await admin.del(await logKey())
  const holder = await instance()
  expect([await ask(holder), await ask(holder, world.token('bob'))]).toEqual([
    'invalid_token after 0',
    'ok after 1',
  ])
  await admin.flushall()
  await eventually(async () => expect(await banKeys()).not.toEqual([]))
  expect(await ask(await instance())).toBe('invalid_token after 0')
})

test('a second logout never shortens a stored ban', async () => {
  const auth = await instance()
  iam.setOutage('down')
  await result(auth.revoke(token))
  iam.setOutage(null)
  const [key] = await banKeys()
  await auth.revoke(token)
  expect(await admin.ttl(key)).toBeGreaterThan(23 * 3600)
})

test('cleaning up an overtaken exchange leaves the newer entry for a logout to find', async () => {
  const [answered, exchange, cleanUp, otherSignIn] = [gate(), gate(), gate(), world.token()]
  const proxy = await proxyTo(iam.url, async ({ method, headers }, forward) => {
    const isFirst = proxy.calls.length === 1
    const answer = await forward()
    if (isFirst) await (answered.open(), exchange.opened)
    if (method === 'DELETE' && headers['x-auth-token'] !== otherSignIn) await cleanUp.opened
    return answer
  })
  const one = await instance({ authUrl: proxy.url })
  const underWay = one.exchange(token, world.inShop)
  await answered.opened
  await one.revoke(otherSignIn)
  exchange.open()
  const scoped = (await underWay).authInfo.token
  await admin.config('RESETSTAT')
  cleanUp.open()
  await eventually(async () => expect(await admin.info('commandstats')).toMatch(/cmdstat_(get|del):/))
  await one.close()
  await (await instance({ authUrl: proxy.url })).revoke(token)
  expect(await result(world.auth().exchange(scoped, world.inShop))).toBe('invalid_token')
})

test.each([
  [
    'has moved on too far',
    (last, item) => [...times(5000, (index) => [last + index + 1, item]).flat(), 'last', last + 5000],
  ],
  ['has unreadable items', (last) => times(last, (index) => [index + 1, 'garbled']).flat()],
])('an instance that comes back to a new log that %s ends its verdicts', async (_how, spoiled) => {
  const link = await linkTo(redis)
  const away = await instance({ url: link.url })
  await ask(away)
  link.cut()
  await admin.flushall()
  const other = await instance()
  await other.revoke(token)
  await other.revoke(world.token('bob'))
  await other.close()
  const key = await logKey()
  const last = Number(await admin.hget(key, 'last'))
  await admin.hset(key, ...spoiled(last, await admin.hget(key, String(last))))
  link.mend()
  await eventually(async () => expect(await ask(away)).toBe('invalid_token after 0'))
})
