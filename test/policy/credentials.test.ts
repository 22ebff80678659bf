import { createPolicy } from 'passport-scoped-token/policy'

const inProject = {
  id: 'u',
  name: 'Ursula',
  domain: { id: 'ud', name: 'Home' },
  groups: [
    { id: 'g0', name: null },
    { id: 'g', name: 'Staff' },
  ],
  roles: ['member'],
  identity_provider: 'idp',
  protocol: 'saml2',
  scope: { project: { id: 'p', name: 'Shop', domain: { id: 'pd', name: 'Owner' } } },
}
const inDomain = { ...inProject, scope: { domain: { id: 'd', name: 'Acme' } } }
const FEDERATION = 'token.user.OS-FEDERATION'

const allows = (rule: string, user: object): boolean => createPolicy({ rule }).allows('rule', user)

describe.each<[string, object, string[]]>([
  ['u', inProject, ['user', 'token.user.id']],
  ['Ursula', inProject, ['user_name', 'token.user.name']],
  ['ud', inProject, ['user_domain', 'token.user.domain.id']],
  ['Home', inProject, ['user_domain_name', 'token.user.domain.name']],
  ['p', inProject, ['project', 'tenant', 'tenant_id', 'token.project.id']],
  ['Shop', inProject, ['project_name', 'tenant_name', 'token.project.name']],
  ['pd', inProject, ['project_domain', 'token.project.domain.id']],
  ['Owner', inProject, ['project_domain_name', 'token.project.domain.name']],
  ['d', inDomain, ['domain', 'token.domain.id']],
  ['Acme', inDomain, ['domain_name', 'token.domain.name']],
  ['member', inProject, ['token.roles.name']],
  ['g', inProject, ['group_ids', `${FEDERATION}.groups.id`]],
  ['Staff', inProject, [`${FEDERATION}.groups.name`]],
  ['idp', inProject, [`${FEDERATION}.identity_provider.id`]],
  ['saml2', inProject, [`${FEDERATION}.protocol.id`]],
])('%s', (value, user, kinds) => {
  test.each(kinds)('is the value of %s', (kind) => {
    expect(allows(`${kind}:${value}`, user)).toBe(true)
    expect(allows(`${kind}:${value.toUpperCase()}`, user)).toBe(false)
    // A user from another strategy, of whom this is not known.
    expect(allows(`${kind}:${value} or not ${kind}:${value}`, {})).toBe(false)
  })
})

test('what a user is known to lack passes not', () => {
  expect(allows('not tenant:p and not project_name:Shop', inDomain)).toBe(true)
  expect(allows('not domain:pd and not token.domain.name:Owner', inProject)).toBe(true)
  const local = { ...inProject, groups: [], identity_provider: null }
  expect(allows(`not group_ids:g and not ${FEDERATION}.identity_provider.id:None`, local)).toBe(true)
})

test('a name that the IAM left out admits nobody, even under not', () => {
  expect(allows(`not ${FEDERATION}.groups.name:Banned`, inProject)).toBe(false)
  expect(allows('not user_domain_name:Banned', { domain: { id: 'ud', name: null } })).toBe(false)
})
