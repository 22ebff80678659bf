import { command } from '../support/command'
import { outcome, result, route, strategy } from '../support/harness'
import { startKeystone } from './rig/keystone'
import { keystoneClient } from './rig/keystone-client'

const CAUSE = /already scoped.*allow_rescope_scoped_token/

describe('on a Keystone with allow_rescope_scoped_token = false', () => {
  let keystone, client, url, ids, unscoped, scoped
  const project = (path) => ({ project: { id: ids.projects[path] } })
  const auth = (options?) =>
    strategy({ authUrl: url, allowedDomains: [ids.domains.acme], allowLocalUsers: true, ...options })

  beforeAll(async () => {
    keystone = await startKeystone({ allowRescope: false })
    ;({ url, ids } = keystone.info)
    client = keystoneClient(keystone.info)
    unscoped = await client.passwordToken('robot', 'acme')
    scoped = await client.exchange(unscoped, project('acme/shop'))
  }, 180_000)
  afterAll(() => keystone?.stop())

  test.each(['acme/shop', 'acme/billing'])(
    "a local user's scoped token gets a 403 for %s that names the setting",
    async (path) => {
      const events = []
      const iam = auth({ onEvent: (event) => events.push(event) })
      const response = await (await route(iam.requireScope(project(path))))(scoped)
      expect(outcome(response)).toBe('403 scope_denied')
      expect(response.body.error.message).toMatch(CAUSE)
      expect(response.body.error.message).not.toContain('role')
      expect(events.filter(({ type }) => type === 'verdict')).toMatchObject([{ user: { name: 'robot' } }])
    },
  )

  test("both remedies work: an unscoped token, and a 'from-token' route", async () => {
    const iam = auth()
    expect(await result(iam.exchange(scoped, project('acme/shop')))).toBe('scope_denied')
    expect(await result(iam.exchange(unscoped, project('acme/shop')))).toBe('ok')
    expect(outcome(await (await route(iam.requireScope('from-token')))(scoped))).toBe('200')
  })

  test("Keystone does not apply the setting to a federated user's token", async () => {
    const token = await client.exchange(await client.federatedToken('alice', ['staff']), project('acme/shop'))
    expect(await result(auth().exchange(token, project('acme/Büro 東京')))).toBe('ok')
  })

  test('an unscoped token without a role is still told so', async () => {
    await expect(auth().exchange(unscoped, project('acme/billing'))).rejects.toThrow('you have no role')
  })

  test('the check command names the setting too', async () => {
    const { failed, text } = await command(['check'], { OS_AUTH_URL: url, OS_TOKEN: scoped })
    expect([failed, text]).toEqual([['exchange'], expect.stringMatching(CAUSE)])
    expect(text).not.toContain('has no role')
  })
})
