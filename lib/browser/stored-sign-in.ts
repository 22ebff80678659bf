/** What a session holds for a sign-in. */

import type { Request } from 'express'
import type { FederatedToken } from '../core/sign-in'
import { SESSION_VERSION } from '../express/token-sources'
import type { EventUser } from '../model/user'
import { isRecord, isText, type Fields } from '../util/checks'
import { parseTime } from '../util/time'
import { changeBeforeSave, changeStoredSession, sessionData } from './session'

/** The value under a router's `sessionKey`. Releases 0.1 and 0.2 write and read only the token and its expiry. */
export interface StoredSignIn extends FederatedToken {
  version?: number
  /** The `id` of the router that made the sign-in. */
  router?: string
  user?: EventUser
  /** A hash of the ID token's `iss` and `sub`. */
  subject?: string
  /** Kept only for `logoutAtProvider: { idTokenHint: true }`. */
  idToken?: string
  /** Names the sign-in's record in the store, which then has the last word on the token. See `TrackedSignIn`. */
  recordId?: string
  /** Tokens of this user's earlier sign-ins in the session. A logout revokes them too. */
  earlier?: FederatedToken[]
}

/** Also accepts what an app may store by itself for `fromSession`: a token, or the result of `federate`. */
export function parseSignIn(value: unknown): StoredSignIn | undefined {
  if (isText(value)) return { token: value, expires_at: '' }
  if (!isRecord(value) || !isText(value.token)) return undefined
  const isKnownFormat = value.version === SESSION_VERSION
  if (isKnownFormat) return value as unknown as StoredSignIn
  return { token: value.token, expires_at: value.version === undefined ? String(value.expires_at) : '' }
}

export function isSignedIn(req: Request, key: string): boolean {
  return isRecord(sessionData(req)[key])
}

/**
 * Moves a sign-in whose token was refused to where `fromSession` does not look. It is kept, because the next
 * sign-in needs to know whose data the session holds, and a logout must still revoke its tokens.
 */
export async function retireSignIn(req: Request, key: string): Promise<void> {
  const refused = parseSignIn(sessionData(req)[key])
  const retire = (data: Fields): boolean => {
    const found = parseSignIn(data[key])
    if (!found || (found.recordId ?? found.token) !== (refused?.recordId ?? refused?.token)) return false
    data[retiredKey(key)] = data[key]
    return Reflect.deleteProperty(data, key)
  }
  changeBeforeSave(req, retire)
  // If the store fails, the next request is refused too, and tries again.
  await changeStoredSession(req, retire).catch(() => undefined)
}

export function retiredKey(key: string): string {
  return `${key}Ended`
}

export function expiryOf({ expires_at }: FederatedToken): number {
  return parseTime(expires_at) ?? 0
}

/**
 * Chooses which of the tokens that `current` has replaced are kept for a logout. The last two stay even if they have
 * expired, because their scoped tokens can last one more token lifetime.
 */
export function worthRevoking(replaced: FederatedToken[], current: FederatedToken): FederatedToken[] {
  const byToken = new Map(replaced.map((it) => [it.token, it]))
  byToken.delete(current.token)
  return [...byToken.values()].filter((it, index) => index >= byToken.size - 2 || expiryOf(it) > Date.now())
}
