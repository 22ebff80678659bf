import type { Request } from 'express'
import type { IssuerClient } from '../../id-tokens/verifier'
import { flag, invalidOption, isRecord, knownOptions, numberIn, text, type Fields } from '../../util/checks'
import { parseSafeUrl } from '../../util/url'
import { parseRouterOptions, ROUTER_OPTION_NAMES, type RouterOptions, type RouterSettings } from '../options'
import type { StrategyLink } from '../strategy-link'

/** Query parameters for the provider's login or logout page. Undefined is ignored, and `''` removes a default. */
export type AuthorizationParams = Readonly<Record<string, string | undefined>>

/** The options of `oidcSignIn`. Register `callbackUrl` at the provider as a redirect URI of the client. */
export interface OidcSignInOptions extends RouterOptions {
  /** The provider's issuer URL, exactly as in an entry of the strategy's `idTokens`. Required. */
  issuer: string
  /** The app's client id at the provider. It must be an `audience` of that entry. Required. */
  clientId: string
  /** The client's secret. Default: none, which is right only for a public client. */
  clientSecret?: string | undefined
  /**
   * How the secret is sent. Default: `'client_secret_post'` if the provider lists that method, and otherwise
   * `'client_secret_basic'`. Set it if the provider responds with `invalid_client` although the secret is right.
   * Okta's clients use `'client_secret_basic'` by default.
   */
  clientAuthMethod?: 'client_secret_basic' | 'client_secret_post'
  /**
   * The OAuth scopes to ask for, separated by spaces. Default: `'openid profile email'`. Set it if the IAM's
   * mapping needs a claim that the provider adds to the ID token only for another scope, such as `groups`.
   */
  scope?: string
  /**
   * More query parameters for the provider's login page, or a function that returns them for a login request.
   * Default: none. Set it for parameters such as `resource`, `prompt` or `login_hint`. Setting a parameter that
   * protects the login, such as `state` or `redirect_uri`, throws. With `max_age`, a login is refused if the ID
   * token's `auth_time` is older or missing. `acr_values` is sent, but not checked.
   */
  authorizationParams?:
    AuthorizationParams | ((req: Request) => AuthorizationParams | PromiseLike<AuthorizationParams>)
  /**
   * Renews the IAM token with the provider's refresh token. Default: `false`, so a sign-in ends when its IAM token
   * expires, which on Keystone is after one hour. Set it to keep users signed in for up to `maxSessionSeconds`.
   */
  useRefreshTokens?: boolean
  /**
   * With `useRefreshTokens`, how many seconds after the login a sign-in ends, however active the user is.
   * Default: 86,400 (one day). Set it to how often your users must log in.
   */
  maxSessionSeconds?: number
  /**
   * Serves `POST …/backchannel-logout` beside the callback, so that a logout at the provider ends the sign-in here.
   * Default: `false`. Set it if the provider supports back-channel logout, and register that URL there.
   */
  backchannelLogout?: boolean
  /**
   * Makes a logout also end the user's session at the provider, which then redirects to `afterLogoutPath`.
   * Default: `false`. Use `{ idTokenHint: true }` only if the provider requires `id_token_hint`, as Okta does,
   * because that puts the ID token into a URL. `params` adds query parameters, such as Cognito's `logout_uri`. Setting
   * `client_id`, `id_token_hint` or `post_logout_redirect_uri` there throws.
   */
  logoutAtProvider?: boolean | { idTokenHint?: boolean; params?: OidcSignInOptions['authorizationParams'] }
}

/** @internal */
export interface OidcSettings extends RouterSettings {
  /** The matching entry of `idTokens`. */
  issuerClient: IssuerClient
  clientId: string
  clientSecret: string | undefined
  clientAuthMethod: OidcSignInOptions['clientAuthMethod']
  scope: string
  authorizationParams(req: Request): Promise<Record<string, string>>
  useRefreshTokens: boolean
  maxSessionMs: number
  backchannelLogout: boolean
  logoutAtProvider: boolean
  idTokenHint: boolean
  logoutParams(req: Request): Promise<Record<string, string>>
}

const OPTION_NAMES = [
  'issuer',
  'clientId',
  'clientSecret',
  'clientAuthMethod',
  'scope',
  'authorizationParams',
  'useRefreshTokens',
  'maxSessionSeconds',
  'backchannelLogout',
  'logoutAtProvider',
] satisfies (keyof OidcSignInOptions)[]

// `request` and `request_uri` are here because a request object can replace any other parameter.
const RESERVED_PARAMS =
  /^(state|nonce|code_challenge(_method)?|redirect_uri|client_id|scope|response_(type|mode)|request(_uri)?)$/i
const RESERVED_LOGOUT_PARAMS = /^(client_id|id_token_hint|post_logout_redirect_uri)$/i
const DEFAULT_SESSION_SECONDS = 86_400
const MAX_SESSION_SECONDS = 365 * 86_400

/** @internal */
export function parseOidcOptions(options: unknown, link: StrategyLink): OidcSettings {
  const given = knownOptions(options, 'the options of oidcSignIn', [...OPTION_NAMES, ...ROUTER_OPTION_NAMES])
  const issuerClient = findIssuerClient(given, link)
  const scope = text(given.scope ?? 'openid profile email', 'scope')
  if (!scope.split(' ').includes('openid'))
    throw invalidOption('scope', 'names separated by spaces, one of them openid')
  const useRefreshTokens = flag(given.useRefreshTokens, 'useRefreshTokens')
  if (given.maxSessionSeconds !== undefined && !useRefreshTokens)
    throw invalidOption('maxSessionSeconds', 'used together with useRefreshTokens: true')
  const maxSessionSeconds = given.maxSessionSeconds ?? DEFAULT_SESSION_SECONDS
  const backchannelLogout = flag(given.backchannelLogout, 'backchannelLogout')
  return {
    ...parseRouterOptions(given, link.allowInsecureHttp),
    ...parseClientAuth(given),
    ...parseProviderLogout(given.logoutAtProvider),
    tracksSignIns: useRefreshTokens || backchannelLogout,
    issuerClient,
    clientId: text(given.clientId, 'clientId'),
    scope,
    authorizationParams: parseParams(given.authorizationParams, 'authorizationParams', RESERVED_PARAMS),
    useRefreshTokens,
    maxSessionMs: numberIn(maxSessionSeconds, 'maxSessionSeconds', 1, MAX_SESSION_SECONDS) * 1000,
    backchannelLogout,
  }
}

function findIssuerClient(given: Fields, { issuers, allowInsecureHttp }: StrategyLink): IssuerClient {
  const entries = issuers.filter(({ issuer }) => issuer.issuer === given.issuer)
  if (entries.length === 0)
    throw invalidOption('issuer', "exactly that of an entry in the strategy's idTokens")
  const clientId = text(given.clientId, 'clientId')
  const entry = entries.find(({ issuer }) => [issuer.audience].flat().includes(clientId))
  if (!entry) throw invalidOption('clientId', "an audience of this issuer's entry in the strategy's idTokens")
  // Without `discoveryUrl`, the discovery document is fetched from the issuer's own address.
  if (entry.issuer.discoveryUrl === undefined) parseSafeUrl(given.issuer, 'issuer', allowInsecureHttp)
  return entry
}

function parseClientAuth(given: Fields): Pick<OidcSettings, 'clientSecret' | 'clientAuthMethod'> {
  const { clientAuthMethod: method } = given
  const clientSecret = given.clientSecret === undefined ? undefined : text(given.clientSecret, 'clientSecret')
  if (method !== undefined && method !== 'client_secret_basic' && method !== 'client_secret_post')
    throw invalidOption('clientAuthMethod', "'client_secret_basic' or 'client_secret_post'")
  if (method !== undefined && clientSecret === undefined)
    throw invalidOption('clientAuthMethod', 'used together with clientSecret')
  return { clientSecret, clientAuthMethod: method }
}

function parseProviderLogout(
  value: unknown = false,
): Pick<OidcSettings, 'logoutAtProvider' | 'idTokenHint' | 'logoutParams'> {
  if (typeof value !== 'boolean' && !isRecord(value))
    throw invalidOption('logoutAtProvider', 'true, false or an object with idTokenHint or params')
  const given = isRecord(value) ? knownOptions(value, 'logoutAtProvider', ['idTokenHint', 'params']) : {}
  return {
    logoutAtProvider: value !== false,
    idTokenHint: flag(given.idTokenHint, 'logoutAtProvider.idTokenHint'),
    logoutParams: parseParams(given.params, 'logoutAtProvider.params', RESERVED_LOGOUT_PARAMS),
  }
}

function parseParams(value: unknown, option: string, reserved: RegExp): OidcSettings['logoutParams'] {
  if (typeof value === 'function')
    return async (req) => checkParams(await (value as (req: Request) => unknown)(req), option, reserved)
  const params = value === undefined ? {} : checkParams(value, option, reserved)
  return () => Promise.resolve(params)
}

function checkParams(value: unknown, option: string, reserved: RegExp): Record<string, string> {
  if (!isRecord(value)) throw invalidOption(option, 'an object, or a function that returns one')
  const entries = Object.entries(value).flatMap(([name, param]): [string, string][] => {
    if (param === undefined) return []
    if (reserved.test(name)) throw invalidOption(option, `without "${name}", which the router controls`)
    if (typeof param !== 'string') throw invalidOption(option, 'an object of strings')
    if (name === 'max_age' && !/^\d{0,15}$/.test(param))
      throw invalidOption(`max_age in ${option}`, "a whole number of seconds, such as '300'")
    return [[name, param]]
  })
  return Object.fromEntries(entries)
}
