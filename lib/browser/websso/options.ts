import { knownOptions, mistake, text, textList } from '../../model/checks'
import type { Settings } from '../../core/settings'
import { federationPath } from '../../iam/client'
import { parseAuthUrl, parseSafeUrl } from '../../model/url'
import { SESSION_KEY } from '../../express/token-sources'

/** The options of `webSso`. */
export interface WebSsoOptions {
  /** The id under which Keystone knows the identity provider. */
  identityProvider: string
  /** The id of the protocol at Keystone, such as `saml2` or `openid`. */
  protocol: string
  /**
   * The public URL of the callback, which must equal a `trusted_dashboard` entry of Keystone. It ends in
   * `/callback`, and `/login` and `/logout` are served beside it.
   */
  callbackUrl: string
  /** Keystone's address for browsers. Default: the strategy's `authUrl`. */
  publicAuthUrl?: string
  /** The origins that may post to the callback. Default: that of `publicAuthUrl`. */
  origins?: readonly string[]
  /** The local page to which `redirectToSignIn` sends a browser. Default: the login route. */
  signInPath?: string
  /** Where the session keeps the token, as given to `fromSession`. Each cloud needs its own. Default: `scopedToken`. */
  sessionKey?: string
}

/** @internal */
export interface WebSsoSettings {
  identityProvider: string
  keystoneLoginUrl: string
  appOrigin: string
  /** The path above the three routes, such as `/auth`. */
  basePath: string
  origins: string[]
  signInPath: string
  sessionKey: string
}

/** @internal */
export function parseWebSsoOptions(
  options: unknown,
  { baseUrl, allowInsecureHttp }: Settings,
): WebSsoSettings {
  const names = [
    'identityProvider',
    'protocol',
    'callbackUrl',
    'publicAuthUrl',
    'origins',
    'signInPath',
    'sessionKey',
  ]
  const given = knownOptions(options, 'the options of webSso', names)
  const identityProvider = text(given.identityProvider, 'identityProvider')
  const callbackUrl = text(given.callbackUrl, 'callbackUrl')
  const callback = parseSafeUrl(callbackUrl, 'callbackUrl', allowInsecureHttp)
  if (callback.search || callback.hash || !/^(\/[\w.~-]+)*\/callback$/.test(callback.pathname)) {
    throw mistake('callbackUrl', 'a URL with a plain path that ends in /callback')
  }
  const basePath = callback.pathname.replace(/\/callback$/, '')
  const publicUrl =
    given.publicAuthUrl === undefined
      ? baseUrl
      : parseAuthUrl(given.publicAuthUrl, 'publicAuthUrl', allowInsecureHttp)
  const origins =
    given.origins === undefined ? [new URL(publicUrl).origin] : textList(given.origins, 'origins')
  if (
    origins.some((origin) => parseSafeUrl(origin, 'each of origins', allowInsecureHttp).origin !== origin)
  ) {
    throw mistake('each of origins', 'a scheme and a host with no path, such as https://keystone.example.com')
  }
  const signInPath = given.signInPath ?? `${basePath}/login`
  if (!isLocalPath(signInPath) || /[?#]/.test(signInPath))
    throw mistake('signInPath', 'a local path without a query')

  const sessionKey = text(given.sessionKey ?? SESSION_KEY, 'sessionKey')
  const path = federationPath(identityProvider, text(given.protocol, 'protocol'))
  const keystoneLoginUrl = `${publicUrl}/v3/auth/${path}/websso?origin=${encodeURIComponent(callbackUrl)}`
  return {
    identityProvider,
    keystoneLoginUrl,
    appOrigin: callback.origin,
    basePath,
    origins,
    signInPath,
    sessionKey,
  }
}

/** @internal Browsers read `//host` and `/\host` as other sites, and drop tabs and newlines before they do. */
export function isLocalPath(value: unknown): value is string {
  return typeof value === 'string' && value.length <= 2000 && /^\/(?!\/)[^\\\p{Cc}\p{Cs}]*$/u.test(value)
}
