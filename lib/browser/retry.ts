/**
 * Limits a browser to one login retry, so that a wrong setting cannot cause a redirect loop. The state is in two
 * cookies, because the session may be the very thing that does not work.
 */

import { digest } from '../model/token'
import { KEPT_MS, LOGIN_MS } from './logins'
import type { Visit } from './visit'

// A 401 this soon after a sign-in is taken to be from the page that the sign-in led to.
const JUST_NOW_MS = 15_000

type Mark = 'retry' | 'signed-in'

/** Returns true the first time. The browser gets another retry only after a failure has been shown. */
export function claimRetry(visit: Visit): boolean {
  if (isRetrying(visit)) return false
  mark(visit, 'retry', LOGIN_MS)
  return true
}

export function isRetrying(visit: Visit): boolean {
  return Math.abs(Date.now() - markedAt(visit, 'retry')) < LOGIN_MS
}

export function noteSignIn(visit: Visit): void {
  mark(visit, 'signed-in', KEPT_MS)
}

export function hasJustSignedIn(visit: Visit): boolean {
  return Math.abs(Date.now() - markedAt(visit, 'signed-in')) < JUST_NOW_MS
}

export function hasSignedInSince(visit: Visit, time: number): boolean {
  return markedAt(visit, 'signed-in') > time
}

export function forgetRetries(visit: Visit): void {
  visit.clearCookie(cookieName(visit, 'retry'))
  visit.clearCookie(cookieName(visit, 'signed-in'))
}

function mark(visit: Visit, kind: Mark, maxAgeMs: number): void {
  visit.setCookie(cookieName(visit, kind), String(Date.now()), maxAgeMs)
}

/** Returns NaN if the cookie is missing, which makes every comparison false. */
function markedAt(visit: Visit, kind: Mark): number {
  return Number(visit.cookies.get(cookieName(visit, kind)))
}

/**
 * A browser sends these cookies to every path and port of the host, so their names tell its apps apart. Routers with
 * one sign-in page share the mark of a sign-in, because that page may lead to any of them.
 */
function cookieName({ settings }: Visit, kind: Mark): string {
  const { id, appOrigin, signInPath, sessionKey } = settings
  return `${kind}-${digest(kind === 'retry' ? id : `${appOrigin}${signInPath} ${sessionKey}`).slice(0, 8)}`
}
