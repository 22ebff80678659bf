/** Access to express-session's part of a request. */

import type { CookieOptions, Request, Response } from 'express'
import { invalidOption, isRecord, type Fields } from '../util/checks'
import { Deadline } from '../util/deadline'
import {
  call,
  dated,
  readDated,
  RecordStore,
  storeTimeout,
  type Dated,
  type Done,
  type SessionStore,
} from './store'

// A request waits this long for a change to the stored session, which it can do without.
const CHANGE_MS = 2000

interface Session extends Fields {
  cookie?: { secure?: unknown; sameSite?: unknown; path?: string; domain?: string; partitioned?: boolean }
  regenerate(done: Done): void
  save(done: Done): void
  destroy(done: Done): void
}

function partsOf(req: Request): { session: Session; store: SessionStore } {
  const { session, sessionStore } = req as unknown as Fields
  // A session that lives in a cookie has no store, and would hand the token to the browser.
  if (!isRecord(session) || !isRecord(sessionStore)) {
    throw invalidOption(
      'express-session',
      'mounted before the sign-in router, with a connected store and a cookie.path that fits the paths this app sees',
    )
  }
  return { session: session as Session, store: sessionStore as unknown as SessionStore }
}

export function recordsOf(req: Request): RecordStore {
  return new RecordStore(partsOf(req).store)
}

/** The session's fields, or an empty object if the request has no session. */
export function sessionData(req: Request): Fields {
  const { session } = req as unknown as Fields
  return isRecord(session) ? session : {}
}

/** Sets fields of the session and saves it at once, without waiting for the response. */
async function saveInSession(req: Request, fields: Fields): Promise<void> {
  const session = Object.assign(partsOf(req).session, fields)
  await call((done) => session.save(done))
}

export function writeToSession(req: Request, key: string, fields: Fields): Promise<void> {
  return saveInSession(req, { [key]: dated(fields) })
}

export function readFromSession(req: Request, key: string, maxAgeMs: number): Dated | undefined {
  return readDated(partsOf(req).session[key], maxAgeMs)
}

export function removeFromSession(req: Request, key: string): void {
  Reflect.deleteProperty(partsOf(req).session, key)
}

/**
 * Changes the session as the store has it now, if `change` returns true. Changing the request's own copy would make
 * express-session save all of that copy, which would undo what other requests have saved since it was loaded.
 */
export async function changeStoredSession(req: Request, change: (data: Fields) => boolean): Promise<void> {
  const { session, store } = partsOf(req)
  const id = String(session.id)
  const deadline = new Deadline(CHANGE_MS, storeTimeout)
  const stored = await deadline.race(call((done) => store.get(id, done)))
  if (isRecord(stored) && change(stored)) await deadline.race(call((done) => store.set(id, stored, done)))
}

/** Makes the same change to the request's own copy, but only if the request saves that copy anyway. */
export function changeBeforeSave(req: Request, change: (data: Fields) => boolean): void {
  const { session } = partsOf(req)
  const save = session.save.bind(session)
  session.save = (done) => {
    change(session)
    save(done)
  }
}

/** Replaces the session with one that holds `data`. It has a new id, so nobody who knew the old id is signed in. */
export async function regenerateSession(req: Request, data?: Fields): Promise<void> {
  await call((done) => partsOf(req).session.regenerate(done))
  if (data) await saveInSession(req, data)
}

/**
 * Also clears the browser's cookie. The browser then cannot return to a session that the store failed to destroy, and
 * Chromium drops the signed-in pages from its back/forward cache.
 */
export async function destroySession(req: Request, res: Response): Promise<void> {
  const { session } = partsOf(req)
  // The cookie's name is the app's choice, but its value always starts with the session id.
  const value = `=${encodeURIComponent(`s:${String(session.id)}.`)}`
  const pair = (req.headers.cookie ?? '').split(';').find((cookie) => cookie.includes(value))
  const { path, domain, secure, sameSite, partitioned } = session.cookie ?? {}
  const options = { path, domain, secure: !!secure, sameSite, partitioned } as CookieOptions
  if (pair) res.clearCookie(pair.slice(0, pair.indexOf('=')).trim(), options)
  await call((done) => session.destroy(done))
}

/**
 * Stops express-session from saving a session or sending a cookie for this request. A cross-site POST comes
 * without the session cookie, so it gets a blank session whose cookie could replace the real one.
 */
export function leaveSessionAlone(req: Request): void {
  partsOf(req)
  Reflect.deleteProperty(req, 'sessionID')
}

/**
 * Describes a setting that would explain a missing session cookie, if there is one. The setting alone proves
 * nothing: the cookie still arrives under express-session's `proxy: true`, or from a provider on the same site.
 */
export function suspectSetting(req: Request): string | undefined {
  const { secure, sameSite } = (req as { session?: Session }).session?.cookie ?? {}
  if (secure === true && !req.secure) {
    return "The session cookie is secure, but this app sees the request as plain http and so does not send it. The operator should set Express's 'trust proxy', and have the proxy send X-Forwarded-Proto."
  }
  if (sameSite === true || String(sameSite).toLowerCase() === 'strict') {
    return "The session cookie is SameSite=Strict, so browsers withhold it on the way back from a sign-in. The operator should set cookie.sameSite to 'lax'."
  }
  return undefined
}

/** The session cookie's name is the app's choice, but its value always starts with `s:`. */
export function hasSessionCookie(req: Request): boolean {
  return (req.headers.cookie ?? '').includes('=s%3A')
}

/**
 * The ids in the request's session cookies, if the store no longer has the request's session. Other apps on the host
 * may have such cookies too. No signature is checked, and the number is limited because each costs a store call.
 */
export function lostSessionIds(req: Request): string[] {
  const ids: string[] = req.headers.cookie?.match(/(?<==s%3A)[\w-]+(?=\.)/g) ?? []
  return ids.includes(String(sessionData(req).id)) ? [] : ids.slice(0, 8)
}
