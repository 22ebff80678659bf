import type { CookieOptions, Request, Response } from 'express'
import { addressOf, type RouterSettings } from './options'

/** One request as a sign-in router sees it: who sent it, where it should end, and the router's cookies. */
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

  /** The page to go to after the sign-in. Setting it to anything outside the app's origins has no effect. */
  get returnTo(): string {
    return this.#returnTo
  }

  set returnTo(value: unknown) {
    this.#returnTo = addressOf(value, this.settings) ?? this.#returnTo
  }

  /** The path and query as the browser sent them. A proxy may put the scheme and host before them (RFC 9112). */
  get publicUrl(): string {
    return this.settings.strippedPrefix + this.req.originalUrl.replace(/^https?:\/\/[^/?]*\/?/i, '/')
  }

  get publicPath(): string {
    return this.publicUrl.replace(/\?.*/, '')
  }

  get query(): URLSearchParams {
    // `req.query` is not used, because its shape depends on the app's query parser.
    return new URLSearchParams(this.publicUrl.slice(this.publicPath.length))
  }

  /** Whether a browser will show the response as a page. If not, the client is a script or an API client. */
  get isNavigation(): boolean {
    const { accept = '', authorization = '', ...headers } = this.req.headers
    if (headers['sec-fetch-mode'] === 'navigate') return true
    // Basic credentials do not count as a token, because a browser sends them to a password-protected proxy.
    const hasToken = /^bearer\s/i.test(authorization) || Boolean(headers['x-auth-token'])
    return accept.includes('text/html') && !hasToken && !this.isScript
  }

  /** Whether the request comes from `fetch` or `XMLHttpRequest` in a browser. */
  get isScript(): boolean {
    const { 'sec-fetch-dest': destination, 'sec-fetch-mode': mode, ...headers } = this.req.headers
    // A navigation that a service worker passes on has this destination too, but it keeps one of these two marks.
    return destination === 'empty' && mode !== 'navigate' && !headers['upgrade-insecure-requests']
  }

  /** What a browser will use the response for. Undefined for clients that send no `Sec-Fetch-Dest`. */
  get purpose(): 'page' | 'part of a page' | undefined {
    const { 'sec-fetch-dest': destination } = this.req.headers
    if (destination === undefined) return undefined
    const isPage = /^(document|i?frame|empty)$/.test(destination) && !this.isScript
    return isPage ? 'page' : 'part of a page'
  }

  /** Returns `path` with the return address as its query. */
  withReturnTo(path: string): string {
    return `${path}?returnTo=${encodeURIComponent(this.returnTo)}`
  }

  /** The router's cookies by their names without the prefix, oldest first, as browsers send them. */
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
