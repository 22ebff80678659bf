import { answerRefusals } from 'passport-scoped-token'
import { outcome, serve, strategy } from '../support/harness'
import { runRecipe } from '../support/recipes'
import { serveStream } from '../support/streams'
import { startKeystone } from './rig/keystone'
import { keystoneClient } from './rig/keystone-client'

const PAGE = 'guides/build-a-portal.md'
const TIMEOUT_MS = 30_000

let keystone, client, authUrl, ids

beforeAll(async () => {
  keystone = await startKeystone()
  client = keystoneClient(keystone.info)
  ;({ url: authUrl, ids } = keystone.info)
}, 180_000)
afterAll(() => keystone?.stop())

const auth = () => strategy({ authUrl, allowedDomains: 'any', allowLocalUsers: true, timeoutMs: TIMEOUT_MS })

test("a domain's admin reaches its own projects and no other tenant's", async () => {
  const { domains, projects, groups, users, roles } = ids
  await client.admin('PUT', `/domains/${domains.acme}/groups/${groups.admins}/roles/${roles.admin}`)
  await client.admin('PUT', `/domains/${domains.globex}/users/${users.mallory}/roles/${roles.admin}`)
  const get = await serve((app) => {
    runRecipe(PAGE, "Admit a domain's admin or a project's member", { app, iam: auth(), authUrl })
    app.use(answerRefusals())
  })
  const tokens = {
    acmeAdmin: await client.federatedToken('root', ['admins']),
    globexAdmin: await client.passwordToken('mallory', 'globex'),
    member: await client.federatedToken('alice', ['staff']),
    reader: await client.federatedToken('audrey', ['auditors']),
    nobody: 'garbage',
  }
  const cases = [
    ['member', 'acme', 'acme/shop', '200'],
    ['member', 'acme', 'acme/billing', '403 forbidden'],
    ['reader', 'acme', 'acme/billing', '403 forbidden'],
    ['acmeAdmin', 'acme', 'acme/billing', '200'],
    ['acmeAdmin', 'acme', 'globex/shop', '403 forbidden'],
    ['acmeAdmin', 'globex', 'globex/shop', '403 forbidden'],
    ['acmeAdmin', 'acme', 'no-such-project', '403 forbidden'],
    ['globexAdmin', 'globex', 'globex/shop', '200'],
    ['globexAdmin', 'globex', 'acme/billing', '403 forbidden'],
    ['globexAdmin', 'acme', 'acme/billing', '403 forbidden'],
    ['nobody', 'acme', 'acme/shop', '401 invalid_token'],
  ]
  const results = []
  for (const [who, domain, project] of cases) {
    const path = `/domains/${domains[domain]}/projects/${projects[project] ?? project}/costs`
    results.push([who, domain, project, outcome(await get(tokens[who], path))])
  }
  expect(results).toEqual(cases)
})

test('invalidateUser applies a removed role at once, and ends the stream of that user', async () => {
  const [iam, token] = [auth(), await client.federatedToken('gus', ['guests'])]
  const scope = { project: { id: ids.projects['acme/billing'] } }
  const grant = `/projects/${scope.project.id}/groups/${ids.groups.guests}/roles/${ids.roles.member}`
  await client.admin('PUT', grant)
  const stream = await (await serveStream(iam, scope))(token)
  await client.admin('DELETE', grant)
  const { user } = await iam.exchange(token, scope)
  expect([user.roles, stream.isOpen]).toEqual([['member', 'reader'], true])

  await iam.invalidateUser(user.id)
  await expect(iam.exchange(token, scope)).rejects.toMatchObject({ code: 'scope_denied' })
  expect(await stream.ended()).toBe('ScopedTokenError scope_denied')
})
