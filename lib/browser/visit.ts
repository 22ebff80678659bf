import type { CookieOptions, Request, Response } from 'express'
import { isLocalPath, type RouterSettings } from './options'

/** One request that has to do with a sign-in, and the router's own cookies on it. */
export class Visit {
  #returnTo: string
  readonly #cookiePrefix: string
  readonly #cookieOptions: CookieOptions

  constructor(
    readonly req: Request,
    readonly res: Response,
    readonly settings: RouterSettings,
  ) {
    const secure = settings.appOrigin.startsWith('https:')
    this.#returnTo = settings.homePath
    // `__Host-` stops sibling subdomains from planting a cookie.
    this.#cookiePrefix = `${secure ? '__Host-' : ''}scoped-token-`
    this.#cookieOptions = { httpOnly: true, sameSite: 'lax', path: '/', secure }
  }

  /** The page that the person set out for. Anything but a local path is ignored. */
  get returnTo(): string {
    return this.#returnTo
  }

  set returnTo(value: unknown) {
    if (isLocalPath(value)) this.#returnTo = value
  }

  /** The path and query as the browser sent them. */
  get publicUrl(): string {
    return this.settings.strippedPrefix + this.req.originalUrl
  }

  get publicPath(): string {
    return this.publicUrl.replace(/\?.*/, '')
  }

  get query(): URLSearchParams {
    // Not `req.query`, which depends on the app's parser.
    return new URLSearchParams(this.publicUrl.slice(this.publicPath.length))
  }

  /** Browsers name HTML when they navigate, and add no token, though they may add the password of a gate. */
  get isPerson(): boolean {
    const { accept = '', authorization = '', ...headers } = this.req.headers
    const hasToken = /^bearer\s/i.test(authorization) || Boolean(headers['x-auth-token'])
    return headers['sec-fetch-mode'] === 'navigate' || (accept.includes('text/html') && !hasToken)
  }

  /** What a browser loads this for. Other clients do not say. */
  get purpose(): 'page' | 'part of a page' | undefined {
    const { 'sec-fetch-dest': destination, 'sec-fetch-mode': mode = '' } = this.req.headers
    if (destination === undefined) return undefined
    // A page that a service worker passes on has lost its destination.
    const isPage = /^(document|i?frame)$/.test(destination) || /^(navigate|same-origin)$/.test(mode)
    return isPage ? 'page' : 'part of a page'
  }

  /** Gives `path` with the return address as its query. */
  withReturnTo(path: string): string {
    return `${path}?returnTo=${encodeURIComponent(this.returnTo)}`
  }

  /** The router's cookies by their short names. Browsers send the oldest first. */
  get cookies(): Map<string, string> {
    const found = new Map<string, string>()
    for (const pair of (this.req.headers.cookie ?? '').split(';')) {
      const [, name = '', value = ''] = /^\s*([\w-]+)=([\w-]+)\s*$/.exec(pair) ?? []
      if (name.startsWith(this.#cookiePrefix)) found.set(name.slice(this.#cookiePrefix.length), value)
    }
    return found
  }

  setCookie(name: string, value: string, maxAge: number): void {
    this.res.cookie(this.#cookiePrefix + name, value, { ...this.#cookieOptions, maxAge })
  }

  clearCookie(name: string): void {
    if (this.cookies.has(name)) this.res.clearCookie(this.#cookiePrefix + name, this.#cookieOptions)
  }
}
