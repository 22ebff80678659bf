import { randomBytes } from 'node:crypto'
import { digest } from '../model/token'
import { dropRecord, loadRecord, storeRecord } from './session'
import type { Visit } from './visit'

/**
 * The logins that a browser has under way. Each has a cookie and a record of its own, because tabs that open
 * together would overwrite each other in one session, and the first to finish would empty it.
 */

// Time to type a password and find a second factor.
export const LOGIN_MS = 10 * 60_000
// A late login signs nobody in, but the fresh try can still end on its page.
export const KEPT_MS = 60 * 60_000
const MAX_LOGINS = 20

export interface Login {
  /** A hash of the secret, which may be shown. */
  id: string
  at: number
  returnTo: unknown
}

export interface SecretLogin extends Login {
  /** Kept only in the cookie of the browser that began the login. */
  secret: string
}

export async function beginLogin(visit: Visit): Promise<SecretLogin> {
  const secret = randomBytes(24).toString('base64url')
  const login = { id: idOf(visit, secret), at: Date.now(), returnTo: visit.returnTo, secret }
  // Images load many at a time, and their cookies could outgrow the header before any is dropped.
  if (visit.purpose === 'part of a page') return login

  const surplus = secretsOf(visit).slice(0, 1 - MAX_LOGINS)
  await Promise.all(surplus.map((old) => endLogin(visit, idOf(visit, old))))
  await storeRecord(visit.req, recordId(login.id), { returnTo: login.returnTo }, KEPT_MS)
  visit.setCookie(cookieName(login.id), secret, KEPT_MS)
  return login
}

/** The oldest comes first. */
export async function loginsOf(visit: Visit): Promise<SecretLogin[]> {
  const found = await Promise.all(
    secretsOf(visit).map(async (secret) => {
      const id = idOf(visit, secret)
      const record = await loadRecord(visit.req, recordId(id), KEPT_MS)
      return record ? [{ id, at: record.at, returnTo: record.returnTo, secret }] : []
    }),
  )
  return found.flat().sort((one, other) => one.at - other.at)
}

export function isLive({ at }: Login): boolean {
  return Math.abs(Date.now() - at) < LOGIN_MS
}

export async function endLogin(visit: Visit, id: string): Promise<void> {
  visit.clearCookie(cookieName(id))
  await dropRecord(visit.req, recordId(id))
}

export function forgetLogins(visit: Visit): void {
  for (const secret of secretsOf(visit)) visit.clearCookie(cookieName(idOf(visit, secret)))
}

/** The limit bounds the calls to the store. It leaves room for tabs that began at the same moment. */
function secretsOf(visit: Visit): string[] {
  return [...visit.cookies]
    .filter(([name, secret]) => name === cookieName(idOf(visit, secret)))
    .map(([, secret]) => secret)
    .slice(-2 * MAX_LOGINS)
}

/** A login at one router is none at another. */
function idOf({ settings }: Visit, secret: string): string {
  return digest(`${settings.callbackUrl} ${secret}`)
}

function cookieName(id: string): string {
  return `login-${id.slice(0, 8)}`
}

function recordId(id: string): string {
  return `login-${id}`
}
