/** Stores a new sign-in, and decides what becomes of the session's earlier data and sign-ins. */

import type { Request } from 'express'
import { ownerOf, type FederatedToken } from '../core/sign-in'
import { SESSION_VERSION } from '../express/token-sources'
import type { EventUser } from '../model/user'
import { invalidOption, isText, type Fields } from '../util/checks'
import { parseTime } from '../util/time'
import { findHandover, leaveHandover } from './handover'
import { signInsOf, type RouterParts } from './registry'
import { Revocations } from './revocations'
import { regenerateSession, sessionData } from './session'
import type { SignIn } from './sign-in'
import { retiredKey, worthRevoking, type StoredSignIn } from './stored-sign-in'

// OTC's default name for federated users. Everyone who gets it has the same user id.
const SHARED_USER_NAME = 'FederationUser'
// A token can be 9 KB long. Those beyond this number are revoked at once instead of at logout.
const MAX_EARLIER_TOKENS = 3

/** The result of a login, before it is stored. */
export interface NewSignIn extends Pick<StoredSignIn, 'subject' | 'idToken'> {
  federated: FederatedToken
  /** Creates the sign-in's record in the store, and returns the fields that change in the session. */
  track?: (earlier: FederatedToken[]) => Promise<Pick<StoredSignIn, 'recordId' | 'expires_at'>>
}

export async function startSession(req: Request, router: RouterParts, login: NewSignIn): Promise<void> {
  const { federated, subject, idToken, track } = login
  const { token, expires_at } = federated
  if (!isText(token) || parseTime(expires_at) === undefined)
    throw invalidOption('the sign-in', 'the result of federate()')
  const { id, sessionKey } = router.settings
  const user = userOf(federated)
  const signIn: StoredSignIn = {
    version: SESSION_VERSION,
    token,
    expires_at,
    router: id,
    user,
    subject,
    idToken,
  }

  const existing = signInsOf(req, router)
  const replaced = existing.find(({ key }) => key === sessionKey)
  const keepsData = replaced
    ? isSameUser(replaced.stored, signIn)
    : await keepsDataOnFirstSignIn(req, router, existing)
  // The replaced sign-in's tokens are not revoked yet, because requests in other tabs may be using them.
  const taken = keepsData && replaced ? worthRevoking(await replaced.tokens(), federated) : []
  const earlier = taken.slice(-MAX_EARLIER_TOKENS)
  if (earlier.length > 0) signIn.earlier = earlier
  Object.assign(signIn, await track?.(earlier))

  let data = keepsData ? dataToKeep(req, sessionKey) : {}
  if (keepsData && replaced) await leaveHandover(req, sessionKey, { user, subject, router: id, data })
  const handover = existing.length === 0 ? await findHandover(req, sessionKey) : undefined
  if (handover && (handover.router ?? id) === id && isSameUser(handover, signIn)) data = handover.data

  // No later logout could reach what leaves the session now, so it is logged out now.
  const revocations = new Revocations(req, [federated, ...earlier])
  const endings = keepsData
    ? replaced
      ? [replaced.replace(revocations, signIn)]
      : []
    : existing.map((old) => old.end(revocations))
  // A failure to end an old sign-in must not stop the new one.
  const ending = Promise.allSettled(endings).then(() => revocations.finish())
  await regenerateSession(req, { ...data, [sessionKey]: signIn }).finally(() => ending)
  router.link.reportSignIn(user)
}

function userOf(federated: FederatedToken): EventUser | undefined {
  const owner = ownerOf(federated)
  if (!owner) return undefined
  const { id, name, domain, identity_provider } = owner
  return { id, name, domain: { id: domain.id, name: domain.name }, identity_provider }
}

/** A user who is not known, as in a session of an earlier release, counts as a different one. */
function isSameUser(old: Pick<StoredSignIn, 'user' | 'subject'>, next: StoredSignIn): boolean {
  if (!old.user || !next.user || old.user.id !== next.user.id) return false
  if (old.subject && next.subject) return old.subject === next.subject
  return next.user.name !== SHARED_USER_NAME
}

/**
 * Users of different clouds cannot be compared. If the session is still signed in at another cloud, its data is
 * already open to whoever uses this browser, so it stays. If that sign-in has ended, its user may have left.
 */
async function keepsDataOnFirstSignIn(req: Request, router: RouterParts, others: SignIn[]): Promise<boolean> {
  if (others.length === 0) return router.settings.keepSessionInfo
  const current = others.filter(({ key }) => sessionData(req)[key] !== undefined)
  const ends = await Promise.all(current.map((signIn) => signIn.expiry()))
  return ends.some((time) => time > Date.now())
}

function dataToKeep(req: Request, key: string): Fields {
  const dropped = ['cookie', key, retiredKey(key), `${key}Login`, `${key}Probe`]
  return Object.fromEntries(Object.entries(sessionData(req)).filter(([name]) => !dropped.includes(name)))
}
