// Sends the same requests to our app and to the real keystonemiddleware, both in front of the real Keystone.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { SHORT_LIFETIME_SECONDS } from '../support/contract'
import { serve, showUser, sleep, strategy } from '../support/harness'
import { runPython } from './python'
import { CHROOT, startKeystone } from './rig/keystone'
import { keystoneClient, PASSWORD } from './rig/keystone-client'

const MIDDLEWARE = `
import json, sys, webob
from keystonemiddleware import auth_token

job = json.load(sys.stdin)
app = auth_token.AuthProtocol(webob.Response(), job["settings"])
send = lambda request: webob.Request.blank(**request).get_response(app).status_int
json.dump([send(request) for request in job["requests"]], sys.stdout)
`

let keystone, client, ids

beforeAll(async () => {
  keystone = await startKeystone()
  client = keystoneClient(keystone.info)
  ids = keystone.info.ids
}, 180_000)
afterAll(() => keystone?.stop())

const project = (path) => ({ project: { id: ids.projects[path] } })

async function revoked(token) {
  await client.revoke(token)
  return token
}

/** Creates the grants and tokens that the requests need. Returns once the short-lived ones have expired. */
async function makeTokens() {
  const grantService = (target, user) =>
    client.admin('PUT', `/${target}/users/${ids.users[user]}/roles/${ids.roles.service}`)
  await grantService(`projects/${ids.projects['globex/shop']}`, 'mallory')
  await grantService('domains/default', 'nova')
  await client.admin(
    'PUT',
    `/projects/${ids.projects['Default/service']}/users/${ids.users.watcher}/roles/${ids.roles.reader}`,
  )
  // keystonemiddleware applies access rules only if its service type is in the catalog.
  const { service } = await client.admin('POST', '/services', {
    service: { type: 'reports', name: 'reports' },
  })
  await client.admin('POST', '/endpoints', {
    endpoint: { service_id: service.id, interface: 'public', url: 'http://127.0.0.1/' },
  })

  const robot = (options?) => client.passwordToken('robot', 'acme', project('acme/shop'), options)
  const short = { seconds: SHORT_LIFETIME_SECONDS }
  const expiring = {
    revokedAndExpired: await revoked(await robot(short)),
    expired: await robot(short),
    expiredService: await client.serviceToken(short),
  }
  const expiry = sleep(SHORT_LIFETIME_SECONDS * 1000 + 1100)
  const unscoped = await client.federatedToken('alice', ['staff', 'admins'])
  const rules = [{ service: 'reports', method: 'GET', path: '/' }]
  const tokens = {
    ...expiring,
    unscoped,
    user: await client.exchange(unscoped, project('acme/shop')),
    inDomain: await client.exchange(unscoped, { domain: { id: ids.domains.acme } }),
    local: await robot(),
    revoked: await revoked(await robot()),
    system: await client.systemToken(),
    foreign: await client.passwordToken('mallory', 'globex', project('globex/shop')),
    credential: await client.credentialToken(await robot(), 'plain'),
    restricted: await client.credentialToken(await robot(), 'restricted', rules),
    service: await client.serviceToken(),
    revokedService: await revoked(await client.serviceToken()),
    credentialService: await client.credentialToken(await client.serviceToken(), 'plain'),
    domainService: await client.passwordToken('nova', 'Default', { domain: { id: 'default' } }),
    unscopedService: await client.passwordToken('nova', 'Default'),
    withoutRole: await client.passwordToken('watcher', 'Default', project('Default/service')),
  }
  await expiry
  return tokens
}

function request(user, service?, path = '/') {
  const headers = { 'X-Auth-Token': user, 'X-Service-Token': service }
  return {
    path,
    headers: Object.fromEntries(Object.entries(headers).filter(([, value]) => value !== undefined)),
  }
}

/** Returns the rows of the table under "Statuses that differ" in the docs, as `[request, theirs, ours]`. */
function documentedDifferences() {
  const page = readFileSync(join(__dirname, '../../docs/reference/openstack.md'), 'utf8')
  const [section] = page.split('### Statuses that differ')[1].split('\n#')
  const rows = section.split('\n').filter((line) => line.startsWith('|'))
  return rows.slice(2).map((row) => {
    const [, name, theirs, ours] = row.split('|').map((cell) => cell.trim())
    return [name, Number(theirs), Number(ours)]
  })
}

test('the statuses are the same as with keystonemiddleware, except for exactly those in the docs', async () => {
  const t = await makeTokens()
  const admitted = {
    'a project-scoped token': request(t.user),
    'a domain-scoped token': request(t.inDomain),
    "a local user's token": request(t.local),
    'a system-scoped token': request(t.system),
    'an application credential': request(t.credential),
    'a request that an access rule allows': request(t.restricted),
    'a user token with a service token': request(t.user, t.service),
    'an expired token with a service token': request(t.expired, t.service),
    'a system-scoped token with a service token': request(t.system, t.service),
    'a service token from an application credential': request(t.expired, t.credentialService),
    'an empty X-Service-Token': request(t.user, ''),
  }
  const refused = {
    'no token': request(undefined),
    'an invalid token': request('invalid'),
    'a revoked token': request(t.revoked),
    'an expired token': request(t.expired),
    'a service token alone': request(undefined, t.service),
    'an invalid token with a service token': request('invalid', t.service),
    'a revoked token with a service token': request(t.revoked, t.service),
    'a revoked and expired token with a service token': request(t.revokedAndExpired, t.service),
    'an invalid service token': request(t.user, 'invalid'),
    'an expired service token': request(t.user, t.expiredService),
    'a revoked service token': request(t.user, t.revokedService),
    'an unscoped service token': request(t.user, t.unscopedService),
    'a service token without the role': request(t.user, t.withoutRole),
    'an expired token with a service token without the role': request(t.expired, t.withoutRole),
    'an expired token as its own service token': request(t.expired, t.expired),
  }
  // These names are the first column of the table in the docs.
  const different = {
    'An unscoped token': request(t.unscoped),
    'A token scoped outside `allowedDomains`': request(t.foreign),
    'A token in `Authorization: Bearer`': { path: '/', headers: { Authorization: `Bearer ${t.user}` } },
    'A token in `X-Storage-Token`': { path: '/', headers: { 'X-Storage-Token': t.user } },
    "A token too long for Keystone's web server": request('g'.repeat(9000)),
    'A request that no access rule allows': request(t.restricted, undefined, '/other'),
    'The same request, with a service token': request(t.restricted, t.service, '/other'),
    'A service token from outside `serviceTokens.allowedDomains`': request(t.user, t.foreign),
    'A service token that is not scoped to a project': request(t.user, t.domainService),
    'With a service token, a user token that expired more than `allowExpiredSeconds` ago': request(
      t.expired,
      t.service,
      '/short-window',
    ),
  }
  const cases = Object.entries({ ...admitted, ...refused, ...different })
  // The second round finds the tokens in both caches.
  const requests = [...cases, ...cases].map(([, sent]) => sent)

  const guard = (serviceTokens?) =>
    strategy({
      authUrl: keystone.info.url,
      allowedDomains: [ids.domains.acme],
      allowLocalUsers: true,
      serviceType: 'reports',
      serviceTokens: { allowedDomains: ['default'], ...serviceTokens },
    }).requireScope('from-token', { allowDelegated: true, allowSystemScope: true })
  const { http } = await serve((app) =>
    app.get('/short-window', guard({ allowExpiredSeconds: 1 }), showUser).use(guard(), showUser),
  )
  const ours = []
  for (const { path, headers } of requests) ours.push((await http.get(path).set(headers)).status)

  const settings = {
    auth_type: 'password',
    auth_url: keystone.info.url,
    www_authenticate_uri: keystone.info.url,
    interface: 'public',
    user_id: ids.users.nova,
    password: PASSWORD,
    project_id: ids.projects['Default/service'],
    service_type: 'reports',
    service_token_roles_required: 'true',
  }
  const theirs = runPython(['-c', MIDDLEWARE], { settings, requests }, { chroot: CHROOT })

  const expected = [
    ...Object.keys(admitted).map((name) => [name, 200, 200]),
    ...Object.keys(refused).map((name) => [name, 401, 401]),
    ...documentedDifferences(),
  ]
  const seen = [...cases, ...cases].map(([name], index) => [name, theirs[index], ours[index]])
  expect(seen).toEqual([...expected, ...expected])
}, 180_000)
