// What an operator has to configure on the Redis server, and what `store_error` says when it is wrong.
import { Redis } from 'ioredis'
import { createClient } from 'redis'
import { withoutDelete } from '../support/fake-iam'
import { eventually, onCleanup, result } from '../support/harness'
import { CLIENTS, connected, ready, useFleet } from '../support/redis'
import { startRedis } from './rig/redis'

// The list in docs/reference/redis.md.
const COMMANDS = 'eval get set del exists pttl pexpire sadd srem smembers hmget hget hset hsetnx hincrby hdel'

const fleet = useFleet()
const { ask } = fleet
let authUrl, errors
beforeEach(async () => {
  // This IAM cannot revoke, so only Redis can keep a logged-out token from another instance.
  authUrl = (await withoutDelete(fleet.iam.url)).url
  errors = []
  // ioredis warns when the ACL denies INFO, and then connects anyway.
  jest.spyOn(console, 'warn').mockImplementation()
})

const instance = (options?) =>
  fleet.instance({
    authUrl,
    onEvent: ({ type, message }) => type === 'store_error' && errors.push(message),
    ...options,
  })
const expectDenied = (auth) => eventually(async () => expect(await ask(auth)).toBe('invalid_token after 0'))
const expectError = (pattern) =>
  eventually(() => expect(errors).toContainEqual(expect.stringMatching(pattern)))

/** Creates a Redis user with these ACL rules, and returns its URL. */
async function urlOfUser(...rules) {
  await fleet.admin.acl('SETUSER', 'app', 'on', '>hunter2', ...rules)
  return fleet.redis.url.replace('//', '//app:hunter2@')
}
const SMALLEST_ACL = ['~scoped-token:*', ...COMMANDS.split(' ').map((name) => `+${name}`)]

async function otherServer(...settings) {
  const server = await startRedis(settings)
  onCleanup(server.stop)
  return server
}

describe.each(Object.keys(CLIENTS))('through %s', (kind) => {
  test('the documented ACL is enough to share entries and logouts', async () => {
    const url = await urlOfUser(...SMALLEST_ACL)
    const [one, two] = [await instance({ kind, url }), await instance({ kind, url })]
    expect([await ask(one), await ask(two)]).toEqual(['ok after 1', 'ok after 0'])
    await one.revoke(fleet.token)
    await expectDenied(two)
    await expectDenied(await instance({ kind, url }))
    expect(errors).toEqual([])
  })

  test.each([
    ['a command', ['-hmget'], /NOPERM.*ACL denies a command.* hmget /],
    ['scripts', ['-eval'], /NOPERM.*ACL denies a command.* eval /],
    ['a command inside a script', ['-hsetnx'], /ACL denies a command.* hsetnx /],
    ['the keys', ['resetkeys', '~other:*'], /NOPERM.*ACL denies access to the store's keys.*`prefix`/],
  ])('store_error says that the ACL denies %s', async (_what, rules, message) => {
    const auth = await instance({ kind, url: await urlOfUser(...SMALLEST_ACL, ...rules) })
    expect(await ask(auth)).toBe('ok after 1')
    await expectError(message)
    expect(errors.join()).not.toMatch(/hunter2|scoped-token:/)
  })

  test.each([
    ['is full', 'maxmemory 1', /OOM.*full.*`maxmemory`/],
    ['lacks replicas', 'min-replicas-to-write 1', /NOREPLICAS.*`min-replicas-to-write`/],
    ['has no EVAL', 'rename-command EVAL ""', /disabled or renamed.* eval /],
  ])('store_error says that Redis %s', async (_what, setting, message) => {
    const { url } = await otherServer(setting)
    expect(await ask(await instance({ kind, url }))).toBe('ok after 1')
    await expectError(message)
    // Redis quotes the arguments of an unknown command.
    expect(errors.join()).not.toMatch(/redis\.call|scoped-token:/)
  })

  test('store_error says that the server is a replica', async () => {
    const { url } = await otherServer(`replicaof 127.0.0.1 ${fleet.redis.port}`)
    await ask(await instance({ kind, url }))
    await expectError(/READONLY.*Connect the client to the master/)
  })
})

test('store_error says that the password is missing', async () => {
  const { url } = await otherServer('requirepass hunter2')
  await ask(await instance({ client: await ready(new Redis(url, { protocol: 2, enableReadyCheck: false })) }))
  await expectError(/NOAUTH.*password/)
})

test('store_error says that the client is subscribed to a channel', async () => {
  const client = await ready(new Redis(fleet.redis.url, { protocol: 2 }))
  await client.subscribe('news')
  await ask(await instance({ client }))
  await expectError(/subscribed to a channel/)
})

test('store_error says that a wrapper around the client returns no promise', async () => {
  const legacy = (await connected(createClient({ url: fleet.redis.url }))).legacy()
  await ask(await instance({ client: { sendCommand: (command) => legacy.sendCommand(command) } }))
  await expectError(/returns no promise.*legacy/)
})

test('a client that connects late does not hide a wrong ACL, and each cause is reported once', async () => {
  const client = createClient({ url: await urlOfUser(...SMALLEST_ACL, '-hmget') })
  const auth = await instance({ client })
  await ask(auth)
  await connected(client)
  await expectError(/ACL/)
  await ask(auth, fleet.world.token('bob'))
  expect(errors).toEqual([expect.stringMatching(/not connected.*connect\(\)/), expect.stringMatching(/ACL/)])
})

describe('a full Redis', () => {
  const fill = (policy) => fleet.admin.config('SET', 'maxmemory-policy', policy, 'maxmemory', '1')

  test('keeps old logouts and takes new ones under noeviction', async () => {
    const [one, two, bob] = [await instance(), await instance(), fleet.world.token('bob')]
    for (const auth of [one, two]) await Promise.all([ask(auth), ask(auth, bob)])
    await one.revoke(bob)
    await fill('noeviction')
    await one.revoke(fleet.token)
    await expectDenied(two)
    await Promise.all([one.close(), two.close()])

    const late = await instance()
    await expectDenied(late)
    expect(await ask(late, bob)).toBe('invalid_token after 0')
  })

  test.each(['allkeys-lru', 'volatile-lru'])('loses logouts under %s', async (policy) => {
    const one = await instance()
    await ask(one)
    await one.revoke(fleet.token)
    await one.close()
    await fill(policy)
    await eventually(async () => expect(await fleet.admin.keys('*')).toEqual([]))
    expect(await result((await instance()).exchange(fleet.token, fleet.inShop))).toBe('ok')
  })
})
