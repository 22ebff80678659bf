import { Router } from 'express'
import supertest from 'supertest'
import { eventually, outcome, serve, showUser, strategy } from '../support/harness'
import { useFleet } from '../support/redis'
import { describeWithRelease, useRelease } from '../support/release'
import { startKeystone } from './rig/keystone'
import { keystoneClient } from './rig/keystone-client'

const REFUSED = '403 delegated_token'
const DELEGATED = { allowDelegated: true }
const RULES = [
  { service: 'reports', method: 'GET', path: '/v1.0/reports/{id}' },
  { service: 'reports', method: 'POST', path: '/v1.0/jobs/**' },
  { service: 'compute', method: 'GET', path: '/v1.0/servers' },
]

let keystone, client, settings, restricted: string

beforeAll(async () => {
  keystone = await startKeystone()
  client = keystoneClient(keystone.info)
  const { url, ids } = keystone.info
  settings = { authUrl: url, allowedDomains: [ids.domains.acme], allowLocalUsers: true }
  restricted = await credentialToken('restricted', RULES)
}, 180_000)
afterAll(() => keystone?.stop())

async function post(route: string, body: object, headers = {}) {
  return supertest(keystone.info.url).post(route).set(headers).send(body).expect(201)
}

async function credentialToken(name: string, access_rules?: object[]): Promise<string> {
  const { users, projects } = keystone.info.ids
  const owner = await client.passwordToken('robot', 'acme', { project: { id: projects['acme/shop'] } })
  const { body } = await post(
    `/users/${users.robot}/application_credentials`,
    { application_credential: { name, access_rules } },
    { 'X-Auth-Token': owner },
  )
  const { id, secret } = body.application_credential
  const identity = { methods: ['application_credential'], application_credential: { id, secret } }
  return (await post('/auth/tokens', { auth: { identity } })).headers['x-subject-token']
}

/** Gives a function that sends a line such as `GET /a` to an app that is guarded below /v1.0 and /v1x0. */
async function appOf(auth, token = restricted) {
  const router = Router().use(auth.requireScope('from-token', DELEGATED), showUser)
  const { http } = await serve((app) => app.use(['/v1.0', '/v1x0'], router))
  return async (line: string) => {
    const [method, url] = line.split(' ')
    return outcome(await http[method.toLowerCase()](url).set('X-Auth-Token', token))
  }
}

const countCalls = async (): Promise<number> => (await client.calls()).length

test.each([
  ['cached', {}, 1],
  ['not cached', { cache: false }, 8],
])('a credential gets just what its rules allow, %s', async (_, options, calls) => {
  const send = await appOf(strategy({ ...settings, serviceType: 'reports', ...options }))
  const before = await countCalls()
  for (const [line, expected] of [
    ['DELETE /v1.0/reports/7', REFUSED],
    ['GET /v1.0/reports/7?format=csv', '200'],
    ['POST /v1.0/jobs/a/b', '200'],
    ['GET /v1.0/jobs/a/b', REFUSED],
    ['GET /v1.0/reports/7/raw', REFUSED],
    ['GET /v1.0/reports/7%2Fraw', REFUSED],
    ['GET /v1x0/reports/7', REFUSED],
    ['GET /v1.0/servers', REFUSED],
  ]) {
    expect([line, await send(line)]).toEqual([line, expected])
  }
  expect((await countCalls()) - before).toBe(calls)
})

test.each([undefined, 'billing'])('an app with the serviceType %s refuses it', async (serviceType) => {
  const send = await appOf(strategy({ ...settings, serviceType }))
  expect(await send('GET /v1.0/reports/7')).toBe(REFUSED)
})

test.each([
  ['no rules', undefined],
  ['an empty list, which Keystone drops,', []],
])('a credential made with %s is unrestricted', async (name, rules) => {
  const token = await credentialToken(name, rules)
  const send = await appOf(strategy({ ...settings, serviceType: 'reports' }), token)
  expect(await send('DELETE /v1.0/anything')).toBe('200')
})

describe('on one Redis', () => {
  const fleet = useFleet()
  const instance = async (serviceType?: string) => appOf(await fleet.instance({ ...settings, serviceType }))

  /** Has a verdict written, and gives a second instance that took it from Redis. */
  async function shareVerdict(serviceType: string | undefined, token: string) {
    const start = async () => appOf(await fleet.instance({ ...settings, serviceType }), token)
    expect(await (await start())('GET /v1.0/reports/7')).toBe('200')
    return eventually(async () => {
      const [second, before] = [await start(), await countCalls()]
      expect(await second('GET /v1.0/reports/7')).toBe('200')
      expect(await countCalls()).toBe(before)
      return second
    })
  }

  test('the rules travel with the verdict', async () => {
    const second = await shareVerdict('reports', restricted)
    expect(await second('DELETE /v1.0/reports/7')).toBe(REFUSED)
    expect(await (await instance())('GET /v1.0/reports/7')).toBe(REFUSED)
  })

  describeWithRelease('the release, which knows nothing of rules', () => {
    const startRelease = useRelease()

    test('never takes a verdict that has them', async () => {
      const unrestricted = await credentialToken('shared')
      const send = await startRelease({
        options: settings,
        scope: 'from-token',
        routeOptions: DELEGATED,
        redisUrl: fleet.redis.url,
      })
      const askRelease = async (token) => outcome(await send('get', token))
      await shareVerdict(undefined, unrestricted)
      await shareVerdict('reports', restricted)

      // The control: it does take the verdicts that it can judge.
      const before = await countCalls()
      expect(await askRelease(unrestricted)).toBe('200')
      expect(await countCalls()).toBe(before)

      expect(await askRelease(restricted)).toBe(REFUSED)
      expect(await countCalls()).toBe(before + 1)
    })
  })
})
