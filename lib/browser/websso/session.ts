import { randomBytes } from 'node:crypto'
import { promisify } from 'node:util'
import type { Request } from 'express'
import { isRecord, isText, mistake, type Fields } from '../../model/checks'
import type { FederatedToken } from '../../core/sign-in'
import { parseTime } from '../../model/time'
import { SESSION_VERSION } from '../../express/token-sources'
import { isLocalPath } from './options'

/** What the router keeps in express-session and its store. Every record carries a version. */

// Time to type a password and find a second factor.
const LOGIN_MS = 10 * 60_000
export const PARKED_MS = 60_000

type Done = (error?: unknown, result?: unknown) => void

interface Session extends Fields {
  regenerate(done: Done): void
  save(done: Done): void
  destroy(done: Done): void
}

interface Store {
  get(id: string, done: Done): void
  set(id: string, data: object, done: Done): void
  destroy(id: string, done: Done): void
}

function partsOf(req: Request): { session: Session; store: Store } {
  const { session, sessionStore } = req as unknown as Fields
  // A session that lives in a cookie has no store, and would hand the token to the browser.
  if (!isRecord(session) || !isRecord(sessionStore))
    throw mistake('express-session', 'mounted before the webSso router')
  return { session: session as Session, store: sessionStore as unknown as Store }
}

function call(action: (done: Done) => void): Promise<unknown> {
  return promisify(action)()
}

function readRecord(value: unknown, maxAgeMs: number): Fields | undefined {
  if (!isRecord(value) || value.version !== SESSION_VERSION || typeof value.at !== 'number') return undefined
  return Math.abs(Date.now() - value.at) < maxAgeMs ? value : undefined
}

function loginKey(sessionKey: string): string {
  return `${sessionKey}Login`
}

export async function beginLogin(req: Request, key: string, returnTo: unknown): Promise<void> {
  const { session } = partsOf(req)
  session[loginKey(key)] = {
    version: SESSION_VERSION,
    at: Date.now(),
    returnTo: isLocalPath(returnTo) ? returnTo : '/',
  }
  await call((done) => session.save(done))
}

/** Gives the return address of the login that this browser began a moment ago. It works once. */
export function takeLogin(req: Request, key: string): string | undefined {
  const { session } = partsOf(req)
  const returnTo = readRecord(session[loginKey(key)], LOGIN_MS)?.returnTo
  Reflect.deleteProperty(session, loginKey(key))
  return isLocalPath(returnTo) ? returnTo : undefined
}

/**
 * A cross-site post comes without the session cookie, so express-session makes a blank session for it, whose
 * cookie could replace the real one. Without an id it neither saves nor sends anything.
 */
export function leaveSessionAlone(req: Request): void {
  partsOf(req)
  Reflect.deleteProperty(req, 'sessionID')
}

/** Keeps a posted token on the server, and gives the ticket that fetches it. */
export async function parkToken(req: Request, token: string): Promise<string> {
  const ticket = randomBytes(24).toString('base64url')
  // Stores take a record's lifetime from its cookie.
  const cookie = { expires: new Date(Date.now() + PARKED_MS), maxAge: PARKED_MS, originalMaxAge: PARKED_MS }
  const record = { cookie, version: SESSION_VERSION, at: Date.now(), token }
  await call((done) => partsOf(req).store.set(`websso-${ticket}`, record, done))
  return ticket
}

export async function takeParkedToken(req: Request, ticket: unknown): Promise<unknown> {
  if (typeof ticket !== 'string' || !/^[\w-]{32}$/.test(ticket)) return undefined
  const { store } = partsOf(req)
  const record = await call((done) => store.get(`websso-${ticket}`, done))
  await call((done) => store.destroy(`websso-${ticket}`, done))
  return readRecord(record, PARKED_MS)?.token
}

/** A new id, so that nobody who knew the old one is signed in too. */
export async function startSession(
  req: Request,
  key: string,
  { token, expires_at }: FederatedToken,
): Promise<void> {
  if (!isText(token) || parseTime(expires_at) === undefined)
    throw mistake('the sign-in', 'the result of federate()')
  await call((done) => partsOf(req).session.regenerate(done))
  const { session } = partsOf(req)
  session[key] = { version: SESSION_VERSION, token, expires_at }
  await call((done) => session.save(done))
}

export function isSignedIn(req: Request, key: string): boolean {
  const { session } = req as unknown as Fields
  return isRecord(session) && isRecord(session[key])
}

export function forgetToken(req: Request, key: string): void {
  Reflect.deleteProperty(partsOf(req).session, key)
}

/** Gives the token that the session held. */
export async function endSession(req: Request, key: string): Promise<string | undefined> {
  const { session } = partsOf(req)
  const stored = session[key]
  const token = isRecord(stored) ? stored.token : stored
  await call((done) => session.destroy(done))
  return isText(token) ? token : undefined
}
