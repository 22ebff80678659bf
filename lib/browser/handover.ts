/**
 * Keeps a session's data for a second tab that signs in at the same moment. The first tab's sign-in destroys the old
 * session, while the second tab's callback is already on its way with the old cookie. Without a handover, that tab
 * would start an empty session, and its cookie would replace the first tab's.
 */

import type { Request } from 'express'
import type { Fields } from '../util/checks'
import { lostSessionIds, recordsOf, sessionData } from './session'
import type { StoredSignIn } from './stored-sign-in'

const KEPT_MS = 30_000

/** The data is only for a sign-in of this same user, and at the same router, because two apps can share a store. */
export interface Handover extends Pick<StoredSignIn, 'user' | 'subject' | 'router'> {
  data: Fields
}

/** Call it before the session is regenerated. A failure is ignored, because most sign-ins have no second tab. */
export async function leaveHandover(req: Request, key: string, handover: Handover): Promise<void> {
  const name = recordName(key, String(sessionData(req).id))
  await recordsOf(req)
    .save(name, handover, KEPT_MS)
    .catch(() => undefined)
}

export async function findHandover(req: Request, key: string): Promise<Handover | undefined> {
  const loads = lostSessionIds(req).map((id) => recordsOf(req).load(recordName(key, id), KEPT_MS))
  return (await Promise.all(loads)).find(Boolean) as Handover | undefined
}

function recordName(key: string, sessionId: string): string {
  return `handover ${key} ${sessionId}`
}
