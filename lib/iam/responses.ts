/** Turns the IAM's responses into tokens and errors. */

import { badResponse, invalidToken, ScopedTokenError, TokenTooLong } from '../model/errors'
import { isWellFormed } from '../model/token'
import { isIamRefusal } from './error-body'
import { unusable } from './fields'
import type { HttpResponse } from './http'
import { parseTokenBody, type TokenFacts } from './token-body'

export interface IssuedToken extends TokenFacts {
  token: string
}

export function alreadyScoped(): ScopedTokenError {
  const problem =
    'The token is already scoped, and the identity service has allow_rescope_scoped_token = false'
  return new ScopedTokenError('scope_denied', { problem, advice: 'Send an unscoped token' })
}

export function rejectedToken(): ScopedTokenError {
  return invalidToken('The token is unknown, expired or revoked')
}

export function validationResult(response: HttpResponse, token: string): TokenFacts | undefined {
  if (response.status === 200) return parseTokenBody(response.body)
  if (isTooLong(response, token)) throw tokenTooLong(token)
  if (isIamRefusal(response)) return undefined
  throw unexpected(response)
}

export function tokenTooLong(token: string): TokenTooLong {
  return new TokenTooLong('invalid_token', {
    problem: `The token is too long for the web server of the identity service (${token.length} characters), so it cannot be validated or revoked`,
    advice: "The operator should raise that server's limit on headers, or put the user in fewer groups",
  })
}

/** Whether the IAM or its web server refused the token that was sent in a header. */
export function refusesHeader(response: HttpResponse, token: string): boolean {
  return isIamRefusal(response) || isTooLong(response, token)
}

/** The web server in front of the IAM rejects a long header with its own error page. */
export function isTooLong(response: HttpResponse, token: string): boolean {
  return token.length > 4000 && [400, 413, 431].includes(response.status) && !isIamRefusal(response)
}

export function isNoSuchCall({ status }: HttpResponse): boolean {
  return [404, 405, 501].includes(status)
}

export function issuedToken(response: HttpResponse): IssuedToken {
  if (response.status !== 201 && response.status !== 200) throw unexpected(response)
  const token = response.headers['x-subject-token']
  if (typeof token !== 'string' || !isWellFormed(token)) throw unusable('X-Subject-Token header')
  return { ...parseTokenBody(response.body), token }
}

/** In a federation, the web server checks the ID token or SAML response. So its HTML errors are refusals too. */
export function federatedToken(response: HttpResponse, kind: string, advice: string): IssuedToken {
  if ([400, 401, 403, 413, 431].includes(response.status))
    throw invalidToken(`The identity service rejected the ${kind}`, advice)
  return issuedToken(response)
}

export function unexpected({ status }: HttpResponse): ScopedTokenError {
  const detail =
    status >= 300 && status < 400 ? 'a redirect, which is never followed' : 'which is not usable here'
  return badResponse(`The identity service responded with HTTP ${status}, ${detail}`)
}
