import type { Scope } from '../model/scope'
import type { Named } from '../model/user'

/**
 * The cloud that the test IAM imitates.
 *
 * - `keystone`: Tokens have 247 characters, and a service can validate them for 48 hours after they expire. It takes
 *   SAML through WebSSO.
 * - `otc`: Tokens have 9,120 characters and 30 extra `op_gated_*` roles, and every role has the id `"0"`. It takes SAML
 *   through `federate`, and issues temporary credentials that no real service accepts. Its 401 for an invalid token
 *   and its 403 for a missing role are guesses, because OTC does not document them.
 */
export type Flavour = 'keystone' | 'otc'

/** The options of `startTestIam`. */
export interface TestIamOptions {
  /** The cloud to imitate. Default: `'keystone'`. Set `'otc'` if your app runs on Open Telekom Cloud. */
  flavour?: Flavour
  /** The port on 127.0.0.1. Default: a free one. Set it if another program needs a fixed address. */
  port?: number
  /**
   * The lifetime of new tokens, including those from a browser sign-in or an ID token. Default: an hour on
   * Keystone, and a day on OTC. Set a short one to test what happens when a token expires.
   */
  tokenSeconds?: number
}

/** The options of `addService`. */
export interface ServiceOptions {
  /** The endpoint's interface. Default: `'public'`. Set it if your app asks the catalog for another one. */
  interface?: 'public' | 'internal' | 'admin'
  /** The endpoint's region. Default: `'RegionOne'` on Keystone, and `'*'` on OTC. Set it to test regions. */
  region?: string
}

/** A project or a group, with the domain that it belongs to. */
export interface Owned extends Named {
  domain: Named
}

/** A user of the test IAM. Users need not be created: the same name in the same domain has the same id. */
export interface TestUser {
  name: string
  /** A domain that `addDomain` returned. */
  domain: Named
  /** Groups that `addGroup` returned. The user has their roles. Default: none. */
  groups?: Owned[]
  /** Makes this a user of the IAM itself instead of a federated one. Default: `false`. */
  local?: boolean
}

/** The options of `mintToken`. */
export interface MintOptions {
  /** The token's lifetime. Default: the IAM's `tokenSeconds`. A negative number makes an expired token. */
  expiresInSeconds?: number
  /**
   * The token's scope, on which the user must have a role. Default: unscoped. Set it to test a
   * `'from-token'` route, which needs a token that is already scoped.
   */
  scope?: Scope | { system: { all: true } }
  /**
   * Marks the token as that of an application credential on Keystone, or of an agency on OTC.
   * Default: `false`. Set it to test `allowDelegated`.
   */
  delegated?: boolean
}

/** The options of `mintServiceToken`. */
export interface MintServiceOptions {
  /** The name of the service's user. Default: `'service'`. Set it if your app tells services apart. */
  name?: string
  /**
   * The domain of the user and of its project, as `addDomain` returned it. Default: a domain with the id
   * `default`. Set it if your `serviceTokens.allowedDomains` lists another one.
   */
  domain?: Named
  /** The token's roles. Default: `['service']`. Set them if your `serviceTokens.roles` lists others. */
  roles?: readonly string[]
  /** The token's lifetime. Default: the IAM's `tokenSeconds`. A negative number makes an expired token. */
  expiresInSeconds?: number
}

/** How the IAM fails: it responds with 503 or with 429, never responds, or resets the connection. */
export type Outage = 'down' | 'throttle' | 'hang' | 'reset'

/** One request that reached the IAM. */
export interface RecordedCall {
  method: string
  path: string
}
