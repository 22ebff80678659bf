// The two tenants and the identity provider that every integration test can count on.
const { keystoneClient, PASSWORD } = require('./keystone-client')

const DOMAINS = ['acme', 'globex']
const ROLES = ['te_admin', 'secu_admin']
const GROUPS = ['admins', 'staff', 'auditors', 'guests']
const USERS = { mallory: 'globex', robot: 'acme' }
const PROJECTS = [
  'acme/shop',
  'acme/billing',
  'acme/Büro 東京',
  'acme/<img src=x onerror=alert(1)>',
  'globex/shop',
]

// Who, which role, and on which project or domain.
const GRANTS = [
  ['admins', 'admin', 'acme/shop'],
  ['admins', 'te_admin', 'acme'],
  ['admins', 'secu_admin', 'acme'],
  ['staff', 'member', 'acme/shop'],
  ['staff', 'member', 'acme/Büro 東京'],
  ['staff', 'member', 'acme/<img src=x onerror=alert(1)>'],
  ['auditors', 'reader', 'acme/billing'],
  ['robot', 'member', 'acme/shop'],
  ['mallory', 'te_admin', 'globex/shop'],
  ['mallory', 'te_admin', 'globex'],
]

async function createEntities(admin) {
  const create = async (kind, fields) => (await admin('POST', `/${kind}s`, { [kind]: fields }))[kind].id
  const ids = { domains: {}, projects: {}, groups: {}, users: {}, roles: {} }

  for (const { name, id } of (await admin('GET', '/roles')).roles) ids.roles[name] = id
  for (const name of ROLES) ids.roles[name] = await create('role', { name })
  for (const name of DOMAINS) ids.domains[name] = await create('domain', { name })
  for (const name of GROUPS) ids.groups[name] = await create('group', { name, domain_id: ids.domains.acme })
  for (const key of PROJECTS) {
    const [domain, name] = key.split('/')
    ids.projects[key] = await create('project', { name, domain_id: ids.domains[domain] })
  }
  for (const [name, domain] of Object.entries(USERS)) {
    ids.users[name] = await create('user', { name, password: PASSWORD, domain_id: ids.domains[domain] })
  }
  return ids
}

async function grantRoles(admin, { domains, projects, groups, users, roles }) {
  for (const [who, role, where] of GRANTS) {
    const target = where in projects ? `projects/${projects[where]}` : `domains/${domains[where]}`
    const actor = who in groups ? `groups/${groups[who]}` : `users/${users[who]}`
    await admin('PUT', `/${target}/${actor}/roles/${roles[role]}`)
  }
}

/** Registers an identity provider. `attributes` names the variables in which Apache passes on its claims. */
async function addIdentityProvider(
  admin,
  { id, protocol, remoteId, domainId, attributes, user = { name: '{0}' } },
) {
  const provider = `/OS-FEDERATION/identity_providers/${id}`
  const rule = {
    remote: [{ type: attributes.name }, { type: attributes.groups }],
    local: [{ user }, { groups: '{1}', domain: { id: domainId } }],
  }
  const mappingId = id.toLowerCase()
  await admin('PUT', provider, {
    identity_provider: { enabled: true, domain_id: domainId, remote_ids: [remoteId] },
  })
  await admin('PUT', `/OS-FEDERATION/mappings/${mappingId}`, { mapping: { rules: [rule] } })
  await admin('PUT', `${provider}/protocols/${protocol}`, {
    protocol: { mapping_id: mappingId, remote_id_attribute: attributes.issuer },
  })
}

/** Fills an empty Keystone and resolves to the ids of what it made. */
async function seedKeystone(info) {
  const { admin } = keystoneClient(info)
  const ids = await createEntities(admin)
  await grantRoles(admin, ids)
  await addIdentityProvider(admin, {
    id: 'ACME',
    protocol: 'openid',
    remoteId: info.issuer,
    domainId: ids.domains.acme,
    attributes: { issuer: 'OIDC-iss', name: 'OIDC-preferred_username', groups: 'OIDC-groups' },
  })
  return ids
}

module.exports = { seedKeystone, addIdentityProvider }
