import { federationPath } from '../../iam/client'
import { knownOptions, text } from '../../util/checks'
import { parseAuthUrl } from '../../util/url'
import {
  parseOrigins,
  parseRouterOptions,
  ROUTER_OPTION_NAMES,
  type RouterOptions,
  type RouterSettings,
} from '../options'
import type { StrategyLink } from '../strategy-link'

/** The options of `webSso`. `callbackUrl` must equal a `trusted_dashboard` entry in Keystone's configuration. */
export interface WebSsoOptions extends RouterOptions {
  /** The id under which Keystone knows the identity provider. Required. */
  identityProvider: string
  /** The id of the protocol at Keystone, such as `saml2` or `openid`. Required. */
  protocol: string
  /** Keystone's URL for browsers. Default: the strategy's `authUrl`. Set it if that is an internal address. */
  publicAuthUrl?: string
  /**
   * The origins that may post a token to the callback. Default: the origin of `publicAuthUrl`.
   * Set it if Keystone's last page is served from another origin.
   */
  origins?: readonly string[]
}

/** @internal */
export interface WebSsoSettings extends RouterSettings {
  identityProvider: string
  keystoneLoginUrl: string
  origins: string[]
}

/** @internal */
export function parseWebSsoOptions(
  options: unknown,
  { baseUrl, allowInsecureHttp }: StrategyLink,
): WebSsoSettings {
  const names = ['identityProvider', 'protocol', 'publicAuthUrl', 'origins', ...ROUTER_OPTION_NAMES]
  const given = knownOptions(options, 'the options of webSso', names)
  const identityProvider = text(given.identityProvider, 'identityProvider')
  const shared = parseRouterOptions(given, allowInsecureHttp)
  const publicUrl =
    given.publicAuthUrl === undefined
      ? baseUrl
      : parseAuthUrl(given.publicAuthUrl, 'publicAuthUrl', allowInsecureHttp)
  const origins =
    given.origins === undefined
      ? [new URL(publicUrl).origin]
      : parseOrigins(given.origins, 'origins', allowInsecureHttp)
  const path = federationPath(identityProvider, text(given.protocol, 'protocol'))
  const keystoneLoginUrl = `${publicUrl}/v3/auth/${path}/websso?origin=${encodeURIComponent(shared.callbackUrl)}`
  return { ...shared, identityProvider, keystoneLoginUrl, origins }
}
