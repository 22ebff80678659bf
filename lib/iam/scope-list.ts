import type { Named } from '../model/user'
import { readJson, readList, readNamed, readObject, readText } from './fields'

/**
 * The projects and domains that a user can choose from. Pass only an item's id as the scope, as in
 * `{ project: { id } }`. A whole project item also names its domain, so it would get a cache entry and an exchange of
 * its own.
 */
export interface ScopeList {
  projects: (Named & { domain: { id: string } })[]
  domains: Named[]
}

/** @internal */
export function parseScopeList(projectsBody: string, domainsBody: string): ScopeList {
  return {
    projects: enabledItems(projectsBody, 'projects')
      // Keystone also lists domains that act as projects. They belong to no domain.
      .filter((project) => project.is_domain !== true)
      .map((project) => ({
        ...readNamed(project, 'projects[]'),
        domain: { id: readText(project.domain_id, 'projects[].domain_id') },
      })),
    domains: enabledItems(domainsBody, 'domains').map((domain) => readNamed(domain, 'domains[]')),
  }
}

function enabledItems(body: string, key: string): Record<string, unknown>[] {
  return readList(readJson(body)[key], key, readObject).filter((item) => item.enabled !== false)
}
