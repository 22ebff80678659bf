import type { Agent } from 'node:http'
import type { Lifetime } from '../cache/token-cache'
import type { CacheStore } from '../cache/store'
import { parseAuthUrl } from '../util/url'
import { parseIssuers, type IdTokenIssuer } from '../id-tokens/issuers'
import {
  flag,
  integerIn,
  isRecord,
  knownOptions,
  invalidOption,
  numberIn,
  text,
  textList,
  type Fields,
} from '../util/checks'
import type { ScopedTokenEvent } from '../model/events'
import type { ScopeRequest } from '../model/scope-request'
import { parseServiceTokens, type ServiceTokenOptions } from './service-tokens'

const DAY_SECONDS = 86_400

/** How the strategy caches scoped tokens. */
export interface CacheOptions {
  /**
   * How long a cached token is used before the IAM is asked again. Default: 300. A removed role can go unnoticed
   * for this long. Raise it if the IAM throttles the app.
   */
  ttlSeconds?: number
  /**
   * The most cache entries that this process holds. Default: 10000. Each pair of token and scope takes one, so raise
   * it if an instance has more active users.
   */
  maxEntries?: number
  /**
   * How long after `ttlSeconds` a cached token still serves while the IAM is down. Default: 0. Set it to keep
   * signed-in users working through an outage.
   */
  staleSeconds?: number
  /** A second cache level from `redisStore`. Default: none. Set it if a logout has to reach several instances. */
  store?: CacheStore
}

/** The options of the strategy that do not depend on Express. */
export interface CoreOptions {
  /** The URL of the IAM's Identity v3 API, with or without `/v3`. Required. Without a scheme, https is used. */
  authUrl: string
  /** Allows plain http to hosts other than loopback. Default: `false`. Set it only on a network that you trust. */
  allowInsecureHttp?: boolean
  /**
   * The ids of the domains whose scopes are admitted, or `'any'` for an app that serves every tenant. It is required
   * once a scope comes from the request, because on a public cloud anyone can be the administrator of their own
   * domain. Default: no restriction on fixed scopes.
   */
  allowedDomains?: readonly string[] | 'any'
  /**
   * Also admits users whose account is in the IAM itself. Default: `false`, which admits federated users only. Set it
   * for password users, machine accounts and the `openstack` command.
   */
  allowLocalUsers?: boolean
  /**
   * This app's service type in the catalog. Default: none. Set it to have routes with `allowDelegated` enforce the
   * access rules of application credentials. Without it, a credential with access rules is refused.
   */
  serviceType?: string
  /**
   * Accepts a second token in `X-Service-Token`, from a service that acts for the user. Default: the header is
   * ignored. Set it if other OpenStack services call this one.
   */
  serviceTokens?: ServiceTokenOptions
  /** Requests the service catalog with each token. Default: `false`. Set it to use `req.authInfo.endpoint`. */
  catalog?: boolean
  /**
   * How long a request may wait for the IAM, including queueing and retries. After that it gets 503. Default: 5000.
   * Raise it for a slow IAM. A request with a service token can wait twice as long, because each of its two tokens
   * gets this time.
   */
  timeoutMs?: number
  /** The most IAM calls in progress at once. Default: 32. Lower it if the IAM throttles the app. */
  maxConcurrentCalls?: number
  /** The most IAM calls that may wait for their turn. Further ones get 503. Default: 1000. Raise it for bursts. */
  maxQueuedCalls?: number
  /** The HTTP agent for calls to the IAM. Default: a keep-alive agent. Set it for a proxy or a private CA. */
  agent?: Agent
  /**
   * Tunes the cache. Default: five minutes, in this process. With `false`, nothing is cached. Simultaneous requests for
   * one token and scope still share an exchange, if their routes have the same `maxAgeSeconds` and it is not 0.
   */
  cache?: CacheOptions | false
  /** The issuers whose OpenID Connect ID tokens are accepted. Default: none. Set it if clients send ID tokens. */
  idTokens?: readonly IdTokenIssuer[]
  /** Receives events for logs and metrics. Default: none. An error that it throws does not affect the request. */
  onEvent?: (event: ScopedTokenEvent) => unknown
}

/** @internal */
export const CORE_OPTION_NAMES = [
  'authUrl',
  'allowInsecureHttp',
  'allowedDomains',
  'allowLocalUsers',
  'serviceType',
  'serviceTokens',
  'catalog',
  'timeoutMs',
  'maxConcurrentCalls',
  'maxQueuedCalls',
  'agent',
  'cache',
  'idTokens',
  'onEvent',
] satisfies (keyof CoreOptions)[]

/** @internal The options after checking, with their defaults. */
export interface Settings {
  baseUrl: string
  allowInsecureHttp: boolean
  allowedDomains: readonly string[] | 'any' | undefined
  allowLocalUsers: boolean
  serviceType: string | undefined
  /** What is demanded of a service token. Undefined without the option `serviceTokens`. */
  serviceRequest: ScopeRequest | undefined
  allowExpiredMs: number
  catalog: boolean
  timeoutMs: number
  maxConcurrentCalls: number
  maxQueuedCalls: number
  agent: Agent | undefined
  lifetime: Lifetime
  maxEntries: number
  store: CacheStore | undefined
  issuers: IdTokenIssuer[]
  onEvent: CoreOptions['onEvent']
}

/** @internal */
export function parseSettings(options: Fields): Settings {
  const { allowedDomains, agent, onEvent } = options
  const { timeoutMs = 5000, maxConcurrentCalls = 32, maxQueuedCalls = 1000 } = options
  const allowInsecureHttp = flag(options.allowInsecureHttp, 'allowInsecureHttp')
  if (agent !== undefined && !(isRecord(agent) && typeof agent.addRequest === 'function')) {
    throw invalidOption('agent', 'an agent of node:http or node:https')
  }
  if (onEvent !== undefined && typeof onEvent !== 'function') throw invalidOption('onEvent', 'a function')
  return {
    baseUrl: parseAuthUrl(options.authUrl, 'authUrl', allowInsecureHttp),
    allowInsecureHttp,
    allowedDomains:
      allowedDomains === undefined || allowedDomains === 'any'
        ? allowedDomains
        : textList(allowedDomains, "allowedDomains, unless it is 'any',").sort(),
    allowLocalUsers: flag(options.allowLocalUsers, 'allowLocalUsers'),
    serviceType: options.serviceType === undefined ? undefined : text(options.serviceType, 'serviceType'),
    ...parseServiceTokens(options.serviceTokens),
    catalog: flag(options.catalog, 'catalog'),
    timeoutMs: numberIn(timeoutMs, 'timeoutMs', 1, 600_000),
    maxConcurrentCalls: integerIn(maxConcurrentCalls, 'maxConcurrentCalls', 1, 10_000),
    maxQueuedCalls: integerIn(maxQueuedCalls, 'maxQueuedCalls', 0, 1_000_000),
    agent: agent as Agent | undefined,
    ...parseCache(options.cache),
    issuers: parseIssuers(options.idTokens, allowInsecureHttp),
    onEvent: onEvent as CoreOptions['onEvent'],
  }
}

function parseCache(value: unknown): Pick<Settings, 'lifetime' | 'maxEntries' | 'store'> {
  if (value === false) return { lifetime: { ttlMs: 0, staleMs: 0 }, maxEntries: 1, store: undefined }
  const given = knownOptions(value, 'cache', ['ttlSeconds', 'maxEntries', 'staleSeconds', 'store'])
  const { ttlSeconds = 300, maxEntries = 10_000, staleSeconds = 0, store } = given
  if (ttlSeconds === 0) throw invalidOption('cache.ttlSeconds', 'above 0; cache: false turns caching off')
  if (store !== undefined && !(isRecord(store) && typeof store.open === 'function')) {
    throw invalidOption('cache.store', 'the result of redisStore()')
  }
  return {
    lifetime: {
      ttlMs: numberIn(ttlSeconds, 'cache.ttlSeconds', 0.001, DAY_SECONDS) * 1000,
      staleMs: numberIn(staleSeconds, 'cache.staleSeconds', 0, DAY_SECONDS) * 1000,
    },
    maxEntries: integerIn(maxEntries, 'cache.maxEntries', 1, 5_000_000),
    store: store as CacheStore | undefined,
  }
}

/** @internal */
export function parseMaxAgeMs(maxAgeSeconds: unknown): number {
  return maxAgeSeconds === undefined
    ? Infinity
    : numberIn(maxAgeSeconds, 'maxAgeSeconds', 0, DAY_SECONDS) * 1000
}
