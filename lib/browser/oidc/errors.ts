/** Errors from the provider, in our own words. The provider's text and openid-client's errors can hold tokens. */

import { isTemporaryStatus } from '../../id-tokens/issuer-errors'
import { badResponse, invalidToken, ScopedTokenError, unavailable } from '../../model/errors'
import { isRecord } from '../../util/checks'
import { forbidden, RetryableError } from '../failure'

const LOGIN_NEEDED = ['invalid_grant', 'login_required', 'interaction_required', 'consent_required']
const OUTAGES = ['server_error', 'temporarily_unavailable']
const GRANT_TYPES = 'that the client may use the code flow, and refresh tokens if useRefreshTokens is set'
const SETTING_BY_CODE = new Map([
  ['invalid_client', 'clientId, clientSecret and clientAuthMethod'],
  [
    'invalid_scope',
    'the option scope, and that the client may use offline_access if useRefreshTokens is set',
  ],
  ['invalid_request', "authorizationParams, clientAuthMethod and the client's settings at the provider"],
  ['invalid_resource', 'resource in authorizationParams'],
  ['invalid_target', 'resource in authorizationParams'],
  ['unauthorized_client', GRANT_TYPES],
  ['unsupported_grant_type', GRANT_TYPES],
  ['unsupported_response_type', 'that the client may use the code flow'],
])

const WHAT_TO_CHECK = {
  'refresh token':
    'The operator should allow this client refresh tokens at the provider, and check whether it needs offline_access in the option scope or a parameter in authorizationParams',
  'ID token': 'The operator should have the provider send an ID token when a refresh token is used',
}

/** A refresh has failed in a way that leaves open whether the provider has used up the refresh token. */
export class UnknownOutcome extends ScopedTokenError {}

export function whyNotRenewable(missing: keyof typeof WHAT_TO_CHECK): ScopedTokenError {
  const problem = `The sign-in cannot be renewed, because the identity provider sent no ${missing}`
  return invalidToken(problem, WHAT_TO_CHECK[missing])
}

/** Translates OAuth's `error`, from a callback or the token endpoint. An unknown code is not repeated. */
export function oauthError(value: unknown): ScopedTokenError {
  const code = typeof value === 'string' ? value : ''
  const problem = `The identity provider responded with ${code}`
  const setting = SETTING_BY_CODE.get(code)
  if (setting) return badResponse(problem, setting)
  if (LOGIN_NEEDED.includes(code))
    return new RetryableError('forbidden', { problem, advice: 'Sign in again' })
  // Keycloak also sends `temporarily_unavailable` when its login page was left open for too long.
  if (OUTAGES.includes(code))
    return new RetryableError('iam_unavailable', { problem, advice: 'Try again shortly' })
  if (code === 'access_denied') {
    return new ScopedTokenError('forbidden', {
      problem: 'The sign-in was cancelled, or your identity provider does not let you use this app',
      advice: "Try again, or ask the provider's administrator for access",
    })
  }
  return new ScopedTokenError('forbidden', {
    problem: 'The identity provider ended the sign-in with an error of its own',
    advice: "The operator can find the cause in the provider's log",
  })
}

export function statusError(status: number, retryAfterMs: number): ScopedTokenError {
  const problem = `The identity provider answered HTTP ${status}`
  if (isTemporaryStatus(status)) return unavailable(problem, Math.max(1, Math.ceil(retryAfterMs / 1000)))
  return badResponse(problem, 'issuer, clientId, clientSecret and clientAuthMethod')
}

/** Translates what openid-client throws while it redeems a code. */
export function codeGrantError(error: unknown): never {
  const claim = rejectedClaim(error)
  if (claim === 'nonce') throw forbidden('The ID token was issued for another sign-in. Sign in again.')
  if (claim === 'aud' || claim === 'azp')
    throw badResponse('The ID token is meant for another client', 'clientId')
  if (claim === 'iss') throw badResponse('The ID token is from another issuer', 'issuer')
  throw badResponse(
    "The identity provider's response is not valid for this sign-in",
    'that it sends a signed, unencrypted ID token with the nonce, and its own issuer',
  )
}

/** Translates what openid-client throws while it uses a refresh token. */
export function refreshGrantError(error: unknown): never {
  if (rejectedClaim(error)) throw invalidToken('The renewed ID token is for another issuer or client')
  throw badResponse("The identity provider's response to the renewal is not valid", "the provider's settings")
}

/**
 * Returns the name of the claim that openid-client rejected, if it names one. An error of our own, which
 * openid-client has wrapped on its way out of our fetch function, is thrown again.
 */
function rejectedClaim(error: unknown): string | undefined {
  for (let inner = error; isRecord(inner); inner = inner.cause) {
    if (inner instanceof ScopedTokenError) throw inner
    if (typeof inner.claim === 'string') return inner.claim
  }
  return undefined
}
