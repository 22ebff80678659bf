import { SESSION_KEY } from '../express/token-sources'
import { digest } from '../model/token'
import { flag, invalidOption, text, textList, type Fields } from '../util/checks'
import { parseSafeUrl } from '../util/url'

/** The options that `oidcSignIn` and `webSso` share. Write every path as the browser sees it. */
export interface RouterOptions {
  /**
   * The public URL of the callback, as registered at Keystone or at the provider. Required. It must end in
   * `/callback`. The router serves `/login` and `/logout` beside it.
   */
  callbackUrl: string
  /**
   * The start of the path, such as `/console`, that a proxy removes before the app sees the request.
   * Default: none. Set it behind such a proxy, or the router's routes respond with 404.
   */
  strippedPrefix?: string
  /**
   * The local page to which `redirectToSignIn` sends a browser, with `?returnTo=`. Default: the login route.
   * Set it if the app has its own sign-in page, for example to offer several providers.
   */
  signInPath?: string
  /**
   * The local page that a logout ends on. Default: `/`, below `strippedPrefix`. Set it if that page needs a
   * sign-in, because the provider's own session would sign the user straight back in. It may also be a URL on one
   * of `appOrigins`.
   */
  afterLogoutPath?: string
  /**
   * More origins whose pages may log out, and that `returnTo` may name. Default: none. Set it if your front end is
   * on a sibling origin, such as `https://app.example.com` beside `https://api.example.com`. The router sends no
   * CORS headers.
   */
  appOrigins?: readonly string[]
  /**
   * The session field that holds the sign-in. Pass the same name to `fromSession`. Default: `'scopedToken'`.
   * Set it if the app signs in to several clouds, because each cloud needs its own.
   */
  sessionKey?: string
  /**
   * Keeps what the session held before its first sign-in, like Passport's option of this name. Default: `false`.
   * Set it for data such as a visitor's cart. Data from one user's sign-in is never kept for another user.
   */
  keepSessionInfo?: boolean
}

/** @internal */
export const ROUTER_OPTION_NAMES = [
  'callbackUrl',
  'strippedPrefix',
  'signInPath',
  'afterLogoutPath',
  'appOrigins',
  'sessionKey',
  'keepSessionInfo',
] satisfies (keyof RouterOptions)[]

/** @internal The options after checking, with their defaults. */
export interface RouterSettings extends Required<RouterOptions> {
  /** Identifies the router in the session and the store. It is the same on every instance. */
  id: string
  /** Whether each new sign-in gets a record in the store, for renewal or back-channel logout. */
  tracksSignIns: boolean
  appOrigin: string
  /** The public path above the router's routes, such as `/auth`. */
  basePath: string
  /** Where a sign-in ends when it has no return address. */
  homePath: string
}

/** @internal */
export function parseRouterOptions(given: Fields, allowInsecureHttp: boolean): RouterSettings {
  const callbackUrl = text(given.callbackUrl, 'callbackUrl')
  const callback = parseSafeUrl(callbackUrl, 'callbackUrl', allowInsecureHttp)
  if (callback.search || callback.hash || !/^(\/[\w.~-]+)*\/callback$/.test(callback.pathname)) {
    throw invalidOption('callbackUrl', 'a URL with a plain path that ends in /callback')
  }
  const basePath = callback.pathname.replace(/\/callback$/, '')
  const { strippedPrefix = '' } = given
  if (typeof strippedPrefix !== 'string' || !`${basePath}/`.startsWith(`${strippedPrefix}/`)) {
    throw invalidOption(
      'strippedPrefix',
      "the start of callbackUrl's path with no slash at its end, such as /console",
    )
  }
  const homePath = `${strippedPrefix}/`
  const signInPath = given.signInPath ?? `${basePath}/login`
  if (!isLocalPath(signInPath) || /[?#]/.test(signInPath))
    throw invalidOption('signInPath', 'a local path without a query')
  const appOrigins = parseAppOrigins(given.appOrigins, allowInsecureHttp)
  const afterLogout = given.afterLogoutPath ?? homePath
  const afterLogoutPath = addressOf(afterLogout, { appOrigin: callback.origin, appOrigins })
  if (!afterLogoutPath) throw invalidOption('afterLogoutPath', 'a local path, or a URL on one of appOrigins')
  return {
    callbackUrl,
    strippedPrefix,
    signInPath,
    afterLogoutPath,
    appOrigins,
    sessionKey: text(given.sessionKey ?? SESSION_KEY, 'sessionKey'),
    keepSessionInfo: flag(given.keepSessionInfo, 'keepSessionInfo'),
    id: digest(callback.href).slice(0, 12),
    tracksSignIns: false,
    appOrigin: callback.origin,
    basePath,
    homePath,
  }
}

function parseAppOrigins(value: unknown = [], allowInsecureHttp: boolean): string[] {
  if (Array.isArray(value) && value.length === 0) return []
  const origins = parseOrigins(value, 'appOrigins', allowInsecureHttp)
  if (origins.join().includes('*')) throw invalidOption('each of appOrigins', 'exact, with no wildcard')
  return origins
}

/** @internal Each origin must be written as a browser writes the `Origin` header, because it is compared as text. */
export function parseOrigins(value: unknown, name: string, allowInsecureHttp: boolean): string[] {
  const [origins, each] = [textList(value, name), `each of ${name}`]
  if (origins.every((it) => parseSafeUrl(it, each, allowInsecureHttp).origin === it)) return origins
  throw invalidOption(each, 'a scheme and a host with no path, such as https://www.example.com')
}

/**
 * @internal Returns an address that is safe to redirect to: a path on the router's origin, or a URL on one of
 * `appOrigins`. Returns undefined for anything else.
 */
export function addressOf(
  value: unknown,
  { appOrigin, appOrigins }: Pick<RouterSettings, 'appOrigin' | 'appOrigins'>,
): string | undefined {
  if (isLocalPath(value)) return value
  const url = typeof value === 'string' ? URL.parse(value) : null
  const path = url && url.pathname + url.search + url.hash
  if (!url || !isLocalPath(path)) return undefined
  if (url.origin === appOrigin) return path
  return appOrigins.includes(url.origin) ? url.origin + path : undefined
}

/** @internal The URL of the page that a logout ends on. */
export function afterLogoutUrl({ appOrigin, afterLogoutPath }: RouterSettings): string {
  return isLocalPath(afterLogoutPath) ? appOrigin + afterLogoutPath : afterLogoutPath
}

/**
 * Whether a redirect to this value stays on the router's origin. Browsers read `//host` and `/\host` as other sites,
 * and they remove tabs and newlines first. In a query or a fragment, a backslash is an ordinary character.
 */
function isLocalPath(value: unknown): value is string {
  if (typeof value !== 'string' || value.length > 2000 || /[\p{Cc}\p{Cs}]/u.test(value)) return false
  return /^\/(?!\/)[^\\?#]*([?#]|$)/.test(value)
}

/** @internal Paths with the same key match the same route of an `express.Router()`, which decodes nothing. */
export function routeKey(path: string): string {
  return (path.endsWith('/') ? path.slice(0, -1) : path).toLowerCase()
}
