/** The claims of a logout token, as OpenID Connect Back-Channel Logout 1.0 defines them. */

import { invalidToken, type ScopedTokenError } from '../model/errors'
import { isRecord, isText, type Fields } from '../util/checks'

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'
const LOGOUT_TYPE = /^(application\/)?logout\+jwt$/i
// Early versions of the specification did not require `exp`, and some providers still leave it out.
const LIFETIME_WITHOUT_EXP_SECONDS = 600

/** A verified logout token. */
export interface LogoutToken {
  /** The provider's session that has ended. Without it, all of the user's sessions have. */
  sid: string | undefined
  sub: string | undefined
  jti: string
  /** In seconds, by the provider's clock. */
  iat: number
}

/** A logout token has the issuer, audience and signature of an ID token. Only these two marks tell it apart. */
export function looksLikeLogoutToken(header: { typ?: unknown }, { events }: Fields): boolean {
  const hasType = typeof header.typ === 'string' && LOGOUT_TYPE.test(header.typ)
  return hasType || (isRecord(events) && LOGOUT_EVENT in events)
}

/** Checks the claims of a token whose signature, issuer and audience have been verified. */
export function parseLogoutClaims(claims: Fields, clockToleranceSeconds: number): LogoutToken {
  const { events, sid, sub, jti, iat, exp } = claims
  const now = Date.now() / 1000
  if (!isRecord(events) || !isRecord(events[LOGOUT_EVENT])) throw invalid('has no back-channel logout event')
  if ('nonce' in claims) throw invalid('has a "nonce" claim, which only an ID token may have')
  if (!isText(jti)) throw invalid('has no "jti" claim')
  if (typeof iat !== 'number' || iat > now + clockToleranceSeconds)
    throw invalid('has no "iat" claim, or one in the future')
  if (exp === undefined && iat + LIFETIME_WITHOUT_EXP_SECONDS < now)
    throw invalid('has no "exp" claim, and is over ten minutes old')

  if (!isText(sid === undefined ? sub : sid)) throw invalid('has no usable "sid" or "sub" claim')
  return { sid: isText(sid) ? sid : undefined, sub: isText(sub) ? sub : undefined, jti, iat }
}

function invalid(problem: string): ScopedTokenError {
  return invalidToken(`The logout token ${problem}`, "The operator should check the provider's settings")
}
