import type { Scope } from '../model/scope'
import type { Named } from '../model/user'

/** Which cloud the test IAM imitates. */
export type Flavour = 'keystone' | 'otc'

/** The options of `startTestIam`. */
export interface TestIamOptions {
  /** Default: `'keystone'`. */
  flavour?: Flavour
  /** The port on 127.0.0.1. Default: a free one. */
  port?: number
}

/** The options of `addService`. */
export interface ServiceOptions {
  /** Default: `'public'`. */
  interface?: 'public' | 'internal' | 'admin'
  /** Default: `'RegionOne'` on Keystone, `'*'` on OTC. */
  region?: string
}

/** A project or a group: something that belongs to a domain. */
export interface Owned extends Named {
  domain: Named
}

/** A user needs no declaring: the same name in the same domain is the same user. */
export interface TestUser {
  name: string
  domain: Named
  groups?: Owned[]
  /** A user of the IAM itself, without `OS-FEDERATION`. Default: `false`. */
  local?: boolean
}

/** The options of `mintToken`. */
export interface MintOptions {
  /** Default: an hour on Keystone, a day on OTC. */
  expiresInSeconds?: number
  /** Gives a token that is scoped already, as the `openstack` CLI has. */
  scope?: Scope
  /** Makes it the token of an application credential on Keystone, or of an agency on OTC. */
  delegated?: boolean
}

/** How the IAM fails: with a 503, with a 429, by never answering, or by cutting the connection. */
export type Outage = 'down' | 'throttle' | 'hang' | 'reset'

/** One request that reached the IAM. */
export interface RecordedCall {
  method: string
  path: string
}
