import type { Named, Scope } from 'passport-scoped-token'

/** Either `user.scope`, or an item from `listScopes`. */
export type NamedScope = { project: Named } | { domain: Named }

/** Such as `project shop`. */
export function nameOf(scope: NamedScope): string {
  return 'project' in scope ? `project ${scope.project.name}` : `domain ${scope.domain.name}`
}

/** The address of the scope's page. */
export function pathOf(scope: NamedScope): string {
  return 'project' in scope
    ? `/projects/${encodeURIComponent(scope.project.id)}`
    : `/domains/${encodeURIComponent(scope.domain.id)}`
}

/** The scope with only its id. A project with its domain would get a second cache entry, and so a second exchange. */
export function byId(scope: NamedScope): Scope {
  return 'project' in scope ? { project: { id: scope.project.id } } : { domain: { id: scope.domain.id } }
}
