import type { Request } from 'express'
import { isRecord, isThenable, invalidOption, text, type Fields } from '../util/checks'
import { invalidToken } from '../model/errors'
import { isAbsent } from '../model/token'
import { parseTime } from '../util/time'

/** A function that returns a request's token, or null or undefined if it has none. See the option `tokenFrom`. */
export type TokenSource = (req: Request) => string | null | undefined | PromiseLike<string | null | undefined>

/** @internal The session field that holds the sign-in by default. */
export const SESSION_KEY = 'scopedToken'
/** @internal The version of everything that the sign-in routers keep in the session and its store. */
export const SESSION_VERSION = 1

interface SignInReader {
  /** Returns undefined for a sign-in of an unknown router. */
  token(req: Request, key: string): Promise<string> | undefined
  needsNewToken(req: Request): boolean
}

let signInReader: SignInReader | undefined

/**
 * @internal Lets `oidcSignIn` supply the token of a sign-in that it can renew or end. The main entry point does not
 * load the routers, so it cannot import them.
 */
export function setSignInReader(reader: SignInReader): void {
  signInReader = reader
}

/** @internal Whether the token from `fromSession` has expired while the request used it, and a renewal can replace it. */
export function needsNewToken(req: Request): boolean {
  return signInReader?.needsNewToken(req) ?? false
}

/**
 * Reads the token from a request header.
 *
 * @param name The header's name. Default: `X-Auth-Token`, which OpenStack clients send.
 *
 * @example
 * ```ts
 * import { fromHeader, ScopedTokenStrategy } from 'passport-scoped-token'
 *
 * new ScopedTokenStrategy({ authUrl: 'https://keystone.example.com/v3', tokenFrom: fromHeader('X-Cloud-Token') })
 * ```
 */
export function fromHeader(name = 'X-Auth-Token'): TokenSource {
  const key = text(name, 'the header name').toLowerCase()
  return (req) => {
    const value = req.headers[key]
    return Array.isArray(value) ? value.join(', ') : value
  }
}

/**
 * Reads the token from the header `Authorization: Bearer …`.
 *
 * @example
 * ```ts
 * import { fromBearer, ScopedTokenStrategy } from 'passport-scoped-token'
 *
 * new ScopedTokenStrategy({ authUrl: 'https://keystone.example.com/v3', tokenFrom: fromBearer() })
 * ```
 */
export function fromBearer(): TokenSource {
  return ({ headers: { authorization } }) =>
    authorization !== undefined && /^bearer\s/i.test(authorization) ? authorization.slice(7) : undefined
}

/**
 * Reads the token from a cookie. It needs no cookie parser. Browsers also send cookies with requests that other
 * sites cause, so protect the app against CSRF.
 *
 * @example
 * ```ts
 * import { fromCookie, ScopedTokenStrategy } from 'passport-scoped-token'
 *
 * new ScopedTokenStrategy({ authUrl: 'https://keystone.example.com/v3', tokenFrom: fromCookie('__Host-token') })
 * ```
 */
export function fromCookie(name: string): TokenSource {
  const prefix = `${text(name, 'the cookie name')}=`
  return (req) => {
    const pairs = (req.headers.cookie ?? '').split(';').map((pair) => pair.trim())
    const values = new Set(
      pairs.filter((pair) => pair.startsWith(prefix)).map((pair) => pair.slice(prefix.length)),
    )
    // A sibling subdomain can plant a second cookie of the same name.
    if (values.size > 1)
      throw invalidToken('The request has several token cookies', "Delete this site's cookies")
    const [value] = values
    // Of the characters in tokens, only these three get escaped. A token with any other escape is refused later.
    return value?.replace(/^"(.*)"$/, '$1').replace(/%(2B|2F|3D)/gi, decodeURIComponent)
  }
}

/**
 * Reads the token from `req.session[key]`. That field may hold a sign-in of `oidcSignIn` or `webSso`, the result of
 * `federate`, or a plain token. With `useRefreshTokens`, reading the token also renews it when that is due.
 *
 * @param key The session field. Default: `'scopedToken'`. If the router has a `sessionKey`, pass the same here.
 *
 * @example
 * ```ts
 * import { fromHeader, fromSession, ScopedTokenStrategy } from 'passport-scoped-token'
 *
 * new ScopedTokenStrategy({ authUrl: 'https://keystone.example.com/v3', tokenFrom: [fromHeader(), fromSession()] })
 * ```
 */
export function fromSession(key: string = SESSION_KEY): TokenSource {
  text(key, 'the session key')
  return (req) => {
    const { session } = req as unknown as Fields
    const stored = isRecord(session) ? session[key] : undefined
    if (!isRecord(stored)) return stored as string | undefined
    if ((stored.version ?? SESSION_VERSION) !== SESSION_VERSION)
      throw invalidToken('The session has an unknown format')
    const tracked = stored.recordId === undefined ? undefined : signInReader?.token(req, key)
    if (tracked) return tracked
    if ((parseTime(stored.expires_at) ?? 0) <= Date.now()) throw invalidToken('The sign-in has expired')
    return stored.token as string | undefined
  }
}

/** @internal Combines the sources into one that tries each in turn. It returns a promise only if a source does. */
export function parseTokenSources(value: unknown): (req: Request) => unknown {
  const sources: unknown[] = value === undefined ? [fromHeader(), fromBearer()] : Array.from([value].flat())
  if (
    sources.length === 0 ||
    !sources.every((source): source is TokenSource => typeof source === 'function')
  ) {
    throw invalidOption('tokenFrom', 'a function, or a non-empty array of functions')
  }
  const read = (req: Request, index: number): unknown => {
    const source = sources[index]
    if (!source) return undefined
    const found: unknown = source(req)
    if (isThenable(found)) return found.then((token) => (isAbsent(token) ? read(req, index + 1) : token))
    return isAbsent(found) ? read(req, index + 1) : found
  }
  return (req) => read(req, 0)
}
