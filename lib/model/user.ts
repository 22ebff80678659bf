/** An id with its name. */
export interface Named {
  id: string
  name: string
}

/** The scope of a token, as the IAM granted it. */
export type GrantedScope = { project: Named & { domain: Named } } | { domain: Named }

/** The normalized user. It is plain JSON, holds no token, and belongs to one request. */
export interface ScopedUser {
  id: string
  name: string
  /** The user's own domain, which need not be the domain of the scope. */
  domain: { id: string; name: string | null }
  /** Keystone gives no group names. */
  groups: { id: string; name: string | null }[]
  /** The names of the roles on `scope`, sorted, without repeats. */
  roles: string[]
  /** The id of the identity provider; null for a local user. */
  identity_provider: string | null
  protocol: string | null
  scope: GrantedScope
  /** ISO 8601, UTC. */
  expires_at: string
}

/** @internal Who someone is, in any scope. */
export type Identity = Omit<ScopedUser, 'roles' | 'scope' | 'expires_at'>

/** @internal A deep copy. It runs on every request, where `structuredClone` would cost more than all else. */
export function copyUser(user: ScopedUser): ScopedUser {
  const { scope } = user
  return {
    id: user.id,
    name: user.name,
    domain: copyNamed(user.domain),
    groups: user.groups.map(copyNamed),
    roles: user.roles.slice(),
    identity_provider: user.identity_provider,
    protocol: user.protocol,
    scope:
      'project' in scope
        ? {
            project: {
              id: scope.project.id,
              name: scope.project.name,
              domain: copyNamed(scope.project.domain),
            },
          }
        : { domain: copyNamed(scope.domain) },
    expires_at: user.expires_at,
  }
}

function copyNamed<Name>({ id, name }: { id: string; name: Name }): { id: string; name: Name } {
  return { id, name }
}
