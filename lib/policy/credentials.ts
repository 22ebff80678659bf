/**
 * The credentials that a check can name, such as `user_id`. The names are those of oslo.context and Keystone. Each
 * OpenStack service offers only some of these credentials. Here every rule can use all of them.
 */

import { isRecord, isText, type Fields } from '../util/checks'
import { field, UNUSABLE, type Reading } from './values'

/** Who makes the request: a user, and the service that acts for that user, if there is one. */
export interface Caller {
  user: Fields
  service: unknown
}

/** Returns whether the caller's credential has the wanted value, or undefined if the value is unusable. */
export type Credential = (caller: Caller, wanted: string) => boolean | undefined

type Read = (holder: unknown) => Reading

const SCOPE_KINDS = ['project', 'domain', 'system'] as const

/** Returns the user's role names, or undefined unless they are an array of strings. */
export function rolesOf(user: unknown): string[] | undefined {
  const roles = field(user, 'roles')
  if (!Array.isArray(roles)) return undefined
  // A loop also visits the holes of a sparse array, which `every` would skip.
  for (const role of roles) if (typeof role !== 'string') return undefined
  return roles as string[]
}

const id: Read = (holder) => {
  const value = field(holder, 'id')
  return isText(value) || Number.isSafeInteger(value) ? String(value) : UNUSABLE
}

const name: Read = (holder) => {
  const value = field(holder, 'name')
  return isText(value) ? value : UNUSABLE
}

/** Returns a reader whose result is `text` for `{ all: true }`, which is Keystone's only system scope. */
function wholeSystem(text: string): Read {
  return (system) => (field(system, 'all') === true ? text : UNUSABLE)
}

function ofDomain(read: Read): Read {
  return (holder) => read(field(holder, 'domain'))
}

/**
 * Reads from one kind of scope. A user with another kind of scope has no such value. A user with no scope
 * at all comes from another strategy, so the value is unusable.
 */
function ofScope(kind: (typeof SCOPE_KINDS)[number], read: Read): Read {
  return (user) => {
    const scope = field(user, 'scope')
    const part = field(scope, kind)
    if (isRecord(part)) return read(part)
    const hasOtherKind = part === undefined && SCOPE_KINDS.some((other) => isRecord(field(scope, other)))
    return hasOtherKind ? undefined : UNUSABLE
  }
}

/** Reads `identity_provider` or `protocol`. Both are null for a local user, who has no such value. */
function ofFederation(key: string): Read {
  return (user) => {
    const value = field(user, key)
    if (value === null) return undefined
    return isText(value) ? value : UNUSABLE
  }
}

function equals(read: Read): Credential {
  return ({ user }, wanted) => {
    const value = read(user)
    return value === UNUSABLE ? undefined : value === wanted
  }
}

function inGroups(read: Read): Credential {
  return ({ user }, wanted) => {
    const groups = field(user, 'groups')
    if (!Array.isArray(groups)) return undefined
    const values = Array.from(groups, read)
    if (values.includes(wanted)) return true
    return values.includes(UNUSABLE) ? undefined : false
  }
}

const inRoles: Credential = ({ user }, wanted) => rolesOf(user)?.includes(wanted)

/** Checks a credential of the service instead of the user. It never matches on a request without a service. */
function ofService(credential: Credential): Credential {
  return ({ service }, wanted) => {
    if (service === undefined || service === null) return false
    return isRecord(service) ? credential({ user: service, service: undefined }, wanted) : undefined
  }
}

const FEDERATION = 'token.user.OS-FEDERATION'

const TABLE: [names: string[], Credential][] = [
  [['user_id', 'user', 'token.user.id'], equals(id)],
  [['user_name', 'token.user.name'], equals(name)],
  [['user_domain_id', 'user_domain', 'token.user.domain.id'], equals(ofDomain(id))],
  [['user_domain_name', 'token.user.domain.name'], equals(ofDomain(name))],
  [['project_id', 'project', 'tenant_id', 'tenant', 'token.project.id'], equals(ofScope('project', id))],
  [['project_name', 'tenant_name', 'token.project.name'], equals(ofScope('project', name))],
  [
    ['project_domain_id', 'project_domain', 'token.project.domain.id'],
    equals(ofScope('project', ofDomain(id))),
  ],
  [['project_domain_name', 'token.project.domain.name'], equals(ofScope('project', ofDomain(name)))],
  [['domain_id', 'domain', 'token.domain.id'], equals(ofScope('domain', id))],
  [['domain_name', 'token.domain.name'], equals(ofScope('domain', name))],
  [['system_scope', 'system'], equals(ofScope('system', wholeSystem('all')))],
  [['token.system.all'], equals(ofScope('system', wholeSystem('True')))],
  [['roles', 'token.roles.name'], inRoles],
  [['group_ids', `${FEDERATION}.groups.id`], inGroups(id)],
  [[`${FEDERATION}.groups.name`], inGroups(name)],
  [[`${FEDERATION}.identity_provider.id`], equals(ofFederation('identity_provider'))],
  [[`${FEDERATION}.protocol.id`], equals(ofFederation('protocol'))],
  [['service_user_id'], ofService(equals(id))],
  [['service_user_domain_id'], ofService(equals(ofDomain(id)))],
  [['service_project_id'], ofService(equals(ofScope('project', id)))],
  [['service_project_domain_id'], ofService(equals(ofScope('project', ofDomain(id))))],
  [['service_roles'], ofService(inRoles)],
]

export const CREDENTIALS = new Map(
  TABLE.flatMap(([names, credential]) => names.map((key) => [key, credential] as const)),
)
