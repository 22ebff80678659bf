/** Carries a token from Keystone's cross-site POST, which has no session cookie, to the GET that follows it. */

import { randomBytes } from 'node:crypto'
import { recordsOf } from '../session'
import type { Visit } from '../visit'

const PARKED_MS = 60_000

/** Keeps a posted token in the store, and sends the browser a cookie with a ticket for it. */
export async function parkToken(visit: Visit, token: string): Promise<void> {
  const ticket = randomBytes(24).toString('base64url')
  await recordsOf(visit.req).saveCompatible(
    `websso-${ticket}`,
    { token, router: visit.settings.id },
    PARKED_MS,
  )
  visit.setCookie('ticket', ticket, PARKED_MS)
}

/**
 * Returns the token for the browser's ticket, and deletes it so that the ticket works only once. All routers on a host
 * share the cookie, so another router's ticket is left for that router. Its token may be for another cloud.
 */
export async function takeParkedToken(visit: Visit): Promise<unknown> {
  const ticket = visit.cookies.get('ticket')
  if (ticket?.length !== 32) return undefined
  const records = recordsOf(visit.req)
  const record = await records.loadCompatible(`websso-${ticket}`, PARKED_MS)
  // The tickets of release 0.3 and earlier name no router.
  if (!record || (record.router ?? visit.settings.id) !== visit.settings.id) return undefined
  visit.clearCookie('ticket')
  await records.deleteCompatible(`websso-${ticket}`)
  return record.token
}
