import type { CacheEntry, ScopedToken } from '../cache/entry'
import { AuthInfo } from '../core/auth-info'
import type { Admission } from '../core/authenticate'
import { DEFAULT_ALLOW_EXPIRED_SECONDS } from '../core/service-tokens'
import { decisionFor } from '../express/decision'
import type { Middleware } from '../express/refuse'
import type { CatalogService } from '../model/catalog'
import { Monitor } from '../model/monitor'
import { scopeRequest } from '../model/scope-request'
import {
  copyUser,
  type AdmittedUser,
  type GrantedScope,
  type Named,
  type ScopedUser,
  type SystemScope,
} from '../model/user'
import { invalidOption, isRecord, isText, knownOptions, text, type Fields } from '../util/checks'
import { Moment } from '../util/moment'
import { isoTime, parseTime } from '../util/time'

const DOMAIN = { id: 'test-domain', name: 'test-domain' }
const PROJECT = { id: 'test-project', name: 'test-project', domain: DOMAIN }
const LIFETIME_MS = 3_600_000

/** The fields of the user that `mockAuth` signs in. Each missing field gets a default. */
export type MockUser = Partial<ScopedUser<GrantedScope | SystemScope>>

/** The parts of `req.authInfo` that a test can choose, and where the user goes. */
export interface MockAuthOptions {
  /** The value of `req.authInfo.token`. Default: `'test-token'`. Set it if the test checks what the route sends on. */
  token?: string
  /** The service catalog. Default: none. Set it if the route calls `req.authInfo.endpoint`. */
  catalog?: readonly CatalogService[]
  /**
   * The service that acts for the user, in `req.authInfo.service`. Default: none. Set it to test a route that other
   * services call. Guards then accept a user who expired up to 30 minutes ago, as they do by default after `requireScope`.
   */
  service?: MockUser
  /** The request's property for the user. Default: `'user'`. Set it to match the guards' `userProperty`. */
  assignProperty?: string
}

/**
 * Returns middleware that signs every request in as the given user, without an IAM. Use it in unit tests, in place
 * of `requireScope`. Guards, policies, `audit` and `getScopedAuth` work after it, and `watch(req)` returns a signal
 * that never aborts. `authorize` and `tokenOf` need a real token, so test them with `startTestIam`.
 *
 * By default the user is a federated `test-user` without roles or groups, in the project `test-project`, for an hour.
 *
 * @example
 * ```ts
 * import express from 'express'
 * import { requireRole } from 'passport-scoped-token'
 * import { mockAuth } from 'passport-scoped-token/testing'
 *
 * export const app = express()
 *   .use(mockAuth({ name: 'ann', roles: ['member'] }))
 *   .get('/servers', requireRole('member'), (_req, res) => void res.json([]))
 * ```
 */
export function mockAuth(user?: MockUser, options?: MockAuthOptions): Middleware {
  const given = knownOptions(options, 'the options of mockAuth', [
    'token',
    'catalog',
    'service',
    'assignProperty',
  ])
  const token = text(given.token ?? 'test-token', 'token')
  const property = text(given.assignProperty ?? 'user', 'assignProperty')
  if (given.catalog !== undefined && !Array.isArray(given.catalog)) throw invalidOption('catalog', 'an array')
  // The catalog is copied, because `req.authInfo` would otherwise freeze the test's own array.
  const catalog = given.catalog ? (structuredClone(given.catalog) as CatalogService[]) : null
  const makeUser = parseUser(user, 'the user of mockAuth')
  const makeService = given.service === undefined ? undefined : parseUser(given.service, 'service')
  const allowExpiredMs = makeService ? DEFAULT_ALLOW_EXPIRED_SECONDS * 1000 : 0
  const monitor = new Monitor()

  return (req, _res, next) => {
    const service = makeService && admissionOf(makeService(), 'test-service-token', null, 0)
    const authInfo = new AuthInfo(
      { ...admissionOf(makeUser(), token, catalog, allowExpiredMs), service },
      monitor,
    )
    decisionFor(req, undefined).authInfo = authInfo
    Object.assign(req, { [property]: AuthInfo.userOf(authInfo), authInfo })
    next()
  }
}

/** Returns a function, so that the default expiry counts from each request, even under a test's fake clock. */
function parseUser(value: unknown, optionName: string): () => AdmittedUser {
  const isTextOrNull = (it: unknown): boolean => it === null || isText(it)
  const checks: Record<keyof AdmittedUser, [isValid: (it: unknown) => boolean, expected: string]> = {
    id: [isText, 'a non-empty string'],
    name: [isText, 'a non-empty string'],
    domain: [isNamed, '{ id, name }'],
    groups: [(it) => Array.isArray(it) && it.every(isNamed), 'an array of { id, name }'],
    roles: [(it) => Array.isArray(it) && it.every(isText), 'an array of role names'],
    identity_provider: [isTextOrNull, 'a non-empty string, or null'],
    protocol: [isTextOrNull, 'a non-empty string, or null'],
    scope: [
      (it) => completeScope(it) !== undefined,
      '{ project: { id, name, domain } }, { domain: { id, name } } or { system: { all: true } }',
    ],
    expires_at: [(it) => parseTime(it) !== undefined, 'a time in ISO 8601'],
  }
  const given = knownOptions(value, optionName, Object.keys(checks))
  for (const [field, [isValid, expected]] of Object.entries(checks)) {
    if (given[field] !== undefined && !isValid(given[field]))
      throw invalidOption(`${field} in ${optionName}`, expected)
  }

  const user: MockUser = given
  const { name = 'test-user', domain = DOMAIN, identity_provider = 'test-idp' } = user
  const scope = completeScope(user.scope) ?? { project: PROJECT }
  return () =>
    copyUser({
      id: user.id ?? `${name}-id`,
      name,
      domain,
      groups: user.groups ?? [],
      roles: [...new Set(user.roles)].sort(),
      identity_provider,
      protocol: user.protocol !== undefined ? user.protocol : identity_provider === null ? null : 'openid',
      scope,
      expires_at: user.expires_at ?? isoTime(Date.now() + LIFETIME_MS),
    })
}

function isNamed(value: unknown): value is Pick<Named, 'id'> & Partial<Named> {
  return isRecord(value) && isText(value.id)
}

/**
 * Fills in the names and the domain that a test in JavaScript may leave out. Returns undefined for an invalid
 * scope.
 */
function completeScope(value: unknown): AdmittedUser['scope'] | undefined {
  if (!isRecord(value)) return undefined
  const { project, domain, system } = value
  if ([project, domain, system].filter((part) => part !== undefined).length !== 1) return undefined
  if (isNamed(domain)) return { domain: { id: domain.id, name: domain.name ?? DOMAIN.name } }
  if (isRecord(system) && system.all === true) return { system: { all: true } }
  if (!isNamed(project)) return undefined
  const { domain: owner = DOMAIN } = project as Fields
  if (!isNamed(owner)) return undefined
  const { id, name = PROJECT.name } = project
  return { project: { id, name, domain: { id: owner.id, name: owner.name ?? DOMAIN.name } } }
}

function admissionOf(
  user: AdmittedUser,
  token: string,
  catalog: CatalogService[] | null,
  allowExpiredMs: number,
): Admission {
  const expiresAt = parseTime(user.expires_at) ?? 0
  const scoped: CacheEntry<ScopedToken> = {
    key: '',
    value: {
      kind: 'scoped',
      token,
      issuedToUs: false,
      expiresAt,
      validUntil: expiresAt + allowExpiredMs,
      lookupHashes: [],
      tags: [],
      user,
      methods: ['token'],
      issuedAt: isoTime(Date.now()),
      passwordExpiresAt: null,
      catalog,
      accessRules: undefined,
    },
    checked: new Moment(),
    since: 0,
    isFromIam: true,
    validAtVersion: undefined,
  }
  const request = scopeRequest('from-token', {})
  return { token, request, scoped, unscoped: undefined, service: undefined, source: 'cache' }
}
