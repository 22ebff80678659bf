import { randomBytes } from 'node:crypto'
import { dropRecord, loadRecord, storeRecord } from '../session'
import type { Visit } from '../visit'

const PARKED_MS = 60_000

/** Keeps a posted token on the server, and gives the browser the ticket that fetches it. */
export async function parkToken(visit: Visit, token: string): Promise<void> {
  const ticket = randomBytes(24).toString('base64url')
  await storeRecord(visit.req, `websso-${ticket}`, { token }, PARKED_MS)
  visit.setCookie('ticket', ticket, PARKED_MS)
}

/** It works once. */
export async function takeParkedToken(visit: Visit): Promise<unknown> {
  const ticket = visit.cookies.get('ticket')
  visit.clearCookie('ticket')
  if (ticket?.length !== 32) return undefined
  const record = await loadRecord(visit.req, `websso-${ticket}`, PARKED_MS)
  if (record) await dropRecord(visit.req, `websso-${ticket}`)
  return record?.token
}
