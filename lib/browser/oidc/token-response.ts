/** Reads the responses of the provider's token endpoint. */

import type * as OpenId from 'openid-client'
import { retryAfterMs } from '../../iam/error-body'
import type { HttpResponse } from '../../iam/http'
import { badResponse } from '../../model/errors'
import { isText, parseJsonObject } from '../../util/checks'
import { forbidden } from '../failure'
import type { Login } from '../logins'
import { oauthError, statusError } from './errors'

// Allows for rounding, and for the clocks of the app's instances and of the provider's servers.
const MAX_AGE_TOLERANCE_SECONDS = 30
// Some providers date `iat` a few minutes back. An `auth_time` that is later still is not a time in seconds.
const MAX_BACKDATING_SECONDS = 3600

type TokenResponse = OpenId.TokenEndpointResponse & OpenId.TokenEndpointResponseHelpers

/** An ID token and some of its claims. */
export interface Identity {
  idToken: string
  sub: string
  sid: string | undefined
  iat: number
  exp: number
}

/** What this package uses of a response from the token endpoint. */
export interface ProviderTokens {
  /** A renewal may come without an ID token. */
  identity: Identity | undefined
  refreshToken: string | undefined
  /** From Keycloak's `refresh_expires_in`. Undefined if the provider names no limit. */
  refreshLifetimeMs: number | undefined
}

/** Throws our own error for any status but 200, because openid-client's errors can hold the provider's text. */
export function asFetchResponse(response: HttpResponse): Response {
  const { status, body } = response
  if (status === 200)
    return new Response(usedFieldsOf(body), { headers: { 'Content-Type': 'application/json' } })
  const code = [400, 401, 403].includes(status) ? parseJsonObject(body)?.error : undefined
  throw code ? oauthError(code) : statusError(status, retryAfterMs(response))
}

/**
 * openid-client insists on a valid access token, type, lifetime and scope. This package uses none of them, so it replaces
 * them: Azure AD B2C, for one, sends no access token. A body with no token at all stays as it is, and is refused.
 */
function usedFieldsOf(body: string): string {
  const { access_token, id_token, refresh_token, refresh_expires_in } = parseJsonObject(body) ?? {}
  if (![access_token, id_token, refresh_token].some(isText)) return body
  const used = { access_token: 'unused', token_type: 'Bearer', id_token, refresh_token, refresh_expires_in }
  return JSON.stringify(used, (_name, value: unknown) => (value === null || value === '' ? undefined : value))
}

/**
 * The age is measured on the provider's clock, so the app's clock need not agree with it. The time that the login took
 * is allowed on top, because a user may spend minutes on a consent page after the provider has accepted the age.
 */
export function checkMaxAge(response: TokenResponse, { at, maxAge }: Login): TokenResponse {
  const claims = response.claims()
  if (maxAge === undefined || !claims) return response
  const age = claims.iat - (claims.auth_time ?? Infinity)
  if (age < -MAX_BACKDATING_SECONDS)
    throw badResponse(
      'The ID token has no valid auth_time',
      'that the provider supports max_age in authorizationParams',
    )
  if (age <= maxAge + Math.max(0, Date.now() - at) / 1000 + MAX_AGE_TOLERANCE_SECONDS) return response
  throw forbidden(
    'Your login at the identity provider is too old for this app. Log out there, and try again. The operator should check that the provider obeys max_age in authorizationParams.',
  )
}

export function parseTokens(response: TokenResponse): ProviderTokens {
  const { id_token: idToken, refresh_token: refreshToken, refresh_expires_in: lifetime } = response
  const claims = response.claims()
  const sid = isText(claims?.sid) ? claims.sid : undefined
  // Keycloak sends 0 for an offline token, which does not expire when idle.
  const seconds = Number(lifetime)
  return {
    identity:
      idToken && claims ? { idToken, sub: claims.sub, sid, iat: claims.iat, exp: claims.exp } : undefined,
    refreshToken,
    refreshLifetimeMs: seconds > 0 && Number.isFinite(seconds) ? seconds * 1000 : undefined,
  }
}
