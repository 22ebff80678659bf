/**
 * The logins that a browser has begun and not finished. Each has its own cookie and its own record in the store.
 * In a shared session, tabs would overwrite each other's logins, and the first to finish would drop the rest.
 */

import { randomBytes } from 'node:crypto'
import { digest } from '../model/token'
import { recordsOf } from './session'
import type { Visit } from './visit'

/** How long a login may take: enough to type a password and find a second factor. */
export const LOGIN_MS = 10 * 60_000
/** How long a login is remembered. An expired login signs nobody in, but its retry needs the return address. */
export const KEPT_MS = 60 * 60_000
const MAX_LOGINS = 20

export interface Login {
  /** A hash of the login's secret. Unlike the secret, it may appear in a URL. */
  id: string
  at: number
  returnTo: unknown
  /** The `max_age` that the provider was asked for, in seconds. */
  maxAge?: number | undefined
}

export interface SecretLogin extends Login {
  /** Kept only in the cookie of the browser that began the login. */
  secret: string
}

export async function beginLogin(visit: Visit, maxAge?: number): Promise<SecretLogin> {
  const secret = randomBytes(24).toString('base64url')
  const login = { id: idOf(visit, secret), at: Date.now(), returnTo: visit.returnTo, secret }
  const isSubresource = visit.purpose === 'part of a page'
  // A script may send the browser on to the provider, and the record then supplies the return address.
  if (!isSubresource || visit.isScript)
    await recordsOf(visit.req).saveCompatible(
      recordName(login.id),
      { returnTo: login.returnTo, maxAge },
      KEPT_MS,
    )
  // Images and scripts make many requests at once, whose cookies would outgrow the header before any is dropped.
  if (isSubresource) return login

  const surplus = secretsOf(visit).slice(0, 1 - MAX_LOGINS)
  await Promise.all(surplus.map((old) => endLogin(visit, idOf(visit, old))))
  visit.setCookie(cookieName(login.id), secret, KEPT_MS)
  return login
}

/** This browser's logins, oldest first. */
export async function loginsOf(visit: Visit): Promise<SecretLogin[]> {
  const found = await Promise.all(
    secretsOf(visit).map(async (secret) => {
      const login = await findLogin(visit, idOf(visit, secret))
      return login ? [{ ...login, secret }] : []
    }),
  )
  return found.flat().sort((one, other) => one.at - other.at)
}

/** Finds a login of any browser. Without its secret, it is good only for its return address. */
export async function findLogin({ req }: Visit, id: string): Promise<Login | undefined> {
  if (!/^[\w-]{43}$/.test(id)) return undefined
  const record = await recordsOf(req).loadCompatible(recordName(id), KEPT_MS)
  const maxAge = typeof record?.maxAge === 'number' ? record.maxAge : undefined
  return record && { id, at: record.at, returnTo: record.returnTo, maxAge }
}

export function isLive({ at }: Login): boolean {
  return Math.abs(Date.now() - at) < LOGIN_MS
}

export async function endLogin(visit: Visit, id: string): Promise<void> {
  visit.clearCookie(cookieName(id))
  await recordsOf(visit.req).deleteCompatible(recordName(id))
}

export function forgetLogins(visit: Visit): void {
  for (const secret of secretsOf(visit)) visit.clearCookie(cookieName(idOf(visit, secret)))
}

/**
 * Returns the secrets in the newest login cookies. Their number is limited, because each costs a store call. The limit
 * is twice `MAX_LOGINS`, because tabs that open at the same moment can leave more than `MAX_LOGINS` cookies.
 */
function secretsOf(visit: Visit): string[] {
  return [...visit.cookies]
    .filter(([name, secret]) => name === cookieName(idOf(visit, secret)))
    .map(([, secret]) => secret)
    .slice(-2 * MAX_LOGINS)
}

/** The id depends on `callbackUrl`, so a login that began at one router cannot finish at another. */
function idOf({ settings }: Visit, secret: string): string {
  return digest(`${settings.callbackUrl} ${secret}`)
}

function cookieName(id: string): string {
  return `login-${id.slice(0, 8)}`
}

function recordName(id: string): string {
  return `login-${id}`
}
