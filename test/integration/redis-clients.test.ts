import { Cluster, Redis } from 'ioredis'
import { createClient, createClientPool, createCluster, createSentinel, RESP_TYPES } from 'redis'
import { withoutDelete } from '../support/fake-iam'
import { eventually, onCleanup, result, sleep, times } from '../support/harness'
import { connected, oneSecond, ready, useFleet } from '../support/redis'
import { startCluster, startSentinel } from './rig/redis'

const fleet = useFleet()
const { ask } = fleet
let authUrl, events
beforeEach(async () => {
  authUrl = (await withoutDelete(fleet.iam.url)).url
  events = []
})

const instance = (client) =>
  fleet.instance({ client, authUrl, onEvent: ({ type }) => type.startsWith('store_') && events.push(type) })
const isOut = (auth, token) =>
  eventually(async () => expect(await ask(auth, token)).toBe('invalid_token after 0'))

/** Shares an exchange, hears a logout, finds the scoped token through the index, and reads a ban. */
async function expectSharing(newClient) {
  const [one, two, three] = [
    await instance(await newClient()),
    await instance(await newClient()),
    await instance(await newClient()),
  ]
  const token = fleet.world.token()
  const scoped = (await one.exchange(token, fleet.inShop)).authInfo.token
  expect(await ask(two, token)).toBe('ok after 0')
  await three.revoke(token)
  await oneSecond()
  const late = await instance(await newClient())
  expect([await ask(two, token), await ask(late, token), await ask(late, scoped)]).toEqual(
    times(3, () => 'invalid_token after 0'),
  )
  expect(events).toEqual([])
  return [one, two]
}

const AS_OTHER_TYPES = {
  [RESP_TYPES.BLOB_STRING]: Buffer,
  [RESP_TYPES.SIMPLE_STRING]: Buffer,
  [RESP_TYPES.NUMBER]: String,
  [RESP_TYPES.SET]: Set,
}

test.each([
  ['node-redis on RESP2', (url) => connected(createClient({ url, RESP: 2 }))],
  [
    'node-redis with other reply types',
    (url) => connected(createClient({ url, RESP: 3, commandOptions: { typeMapping: AS_OTHER_TYPES } })),
  ],
  [
    'a pool of node-redis',
    async (url) => {
      const pool = createClientPool({ url })
      await connected(pool)
      return pool
    },
  ],
  ['ioredis with strings for numbers', (url) => ready(new Redis(url, { stringNumbers: true }))],
  ['ioredis on RESP3', (url) => ready(new Redis(url, { protocol: 3, replyMapping: 'resp3' }))],
  [
    'ioredis with a key prefix and pipelining',
    (url) => ready(new Redis(url, { keyPrefix: 'app:', enableAutoPipelining: true })),
  ],
])('it works through %s', (_name, newClient) => expectSharing(() => newClient(fleet.redis.url)))

describe("ioredis's lazyConnect", () => {
  function lazy() {
    const client = new Redis(fleet.redis.url, { lazyConnect: true })
    onCleanup(() => client.disconnect())
    return client
  }

  test("leaves the app's own connect() to the app", async () => {
    const client = lazy()
    const auth = await instance(client)
    await sleep(600)
    await client.connect()
    expect([await ask(auth), await ask(await instance()), events]).toEqual(['ok after 1', 'ok after 0', []])
  })

  test('connects with the first request, in an app that never does', () => expectSharing(lazy))
})

describe.each([
  ['node-redis', (nodes) => connected(createCluster({ rootNodes: nodes.map(({ url }) => ({ url })) }))],
  ['ioredis', (nodes) => ready(new Cluster(nodes.map(({ host, port }) => ({ host, port }))))],
])('a cluster through %s', (_name, newClient) => {
  let nodes
  beforeEach(async () => {
    const cluster = await startCluster()
    onCleanup(cluster.stop)
    nodes = cluster.nodes
  })

  test('shares, with keys on every shard', async () => {
    const [one] = await expectSharing(() => newClient(nodes))
    for (let index = 0; index < 40; index++) await ask(one, fleet.world.token())
    for (const node of nodes) expect(await node.cli('keys', '*:entry:*')).toContain('entry')
  })

  test('serves users and spreads logouts while a shard is frozen', async () => {
    const [one, two] = await expectSharing(() => newClient(nodes))
    await Promise.all([ask(one), ask(two)])
    const hasLog = await Promise.all(
      nodes.map(async (node) => (await node.cli('keys', '*:log:*')).includes('log')),
    )
    const shard = nodes[hasLog.indexOf(false)]
    shard.freeze()
    for (let index = 0; index < 20; index++)
      expect(await ask(one, fleet.world.token('bob'))).toBe('ok after 1')
    await one.revoke(fleet.token)
    await isOut(two, fleet.token)
    shard.thaw()
    await eventually(() => expect(events.at(-1)).toBe('store_recovered'))
  })
})

describe.each([
  ['node-redis', ({ name, sentinels }) => connected(createSentinel({ name, sentinelRootNodes: sentinels }))],
  ['ioredis', ({ name, sentinels }) => ready(new Redis({ name, sentinels }))],
])('Sentinel through %s', (_name, newClient) => {
  test.each(['failOver', 'killMaster'])('loses no logout and no verdict to %s', async (how) => {
    const group = await startSentinel()
    onCleanup(group.stop)
    const [one, two] = await expectSharing(() => newClient(group))
    const [alice, bob, carol] = ['alice', 'bob', 'carol'].map((name) => fleet.world.token(name))
    for (const auth of [one, two]) for (const token of [alice, bob, carol]) await ask(auth, token)

    await group[how]()
    // A new client goes to the new master at once, while the old ones may still be at the old master.
    const three = await instance(await newClient(group))
    await one.revoke(alice)
    await three.revoke(bob)
    await eventually(async () => {
      await sleep(100)
      const answers = [
        two.exchange(alice, fleet.inShop),
        two.exchange(bob, fleet.inShop),
        three.exchange(alice, fleet.inShop),
      ]
      expect(await Promise.all(answers.map(result))).toEqual(times(3, () => 'invalid_token'))
    })
    expect([await ask(one, carol), await ask(two, carol)]).toEqual(['ok after 0', 'ok after 0'])
  })
})
