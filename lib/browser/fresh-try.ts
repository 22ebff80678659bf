import { digest } from '../model/token'
import { KEPT_MS, LOGIN_MS } from './logins'
import type { Visit } from './visit'

/** Two cookies that keep a browser from going round in circles. They work where the session does not. */

// From the end of a sign-in to the verdict on the page that it leads to.
const JUST_NOW_MS = 15_000

/** True the first time. After that, a failure has to be shown before there is another try. */
export function claimFreshTry(visit: Visit): boolean {
  if (isOnFreshTry(visit)) return false
  mark(visit, 'retry', LOGIN_MS)
  return true
}

export function isOnFreshTry(visit: Visit): boolean {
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

export function forgetTries(visit: Visit): void {
  visit.clearCookie(cookieName(visit, 'retry'))
  visit.clearCookie(cookieName(visit, 'signed-in'))
}

type Mark = 'retry' | 'signed-in'

function mark(visit: Visit, kind: Mark, maxAgeMs: number): void {
  visit.setCookie(cookieName(visit, kind), String(Date.now()), maxAgeMs)
}

/** NaN without the mark, so that every comparison is false. */
function markedAt(visit: Visit, kind: Mark): number {
  return Number(visit.cookies.get(cookieName(visit, kind)))
}

/** Routers that fill the same session record share their marks. */
function cookieName({ settings }: Visit, kind: Mark): string {
  return `${kind}-${digest(`${settings.strippedPrefix} ${settings.sessionKey}`).slice(0, 8)}`
}
