import { hash } from 'node:crypto'
import { parseJsonObject, type Fields } from '../util/checks'
import { invalidToken, ScopedTokenError } from './errors'

const MAX_TOKEN_LENGTH = 32_000
const TOKEN_CHARACTERS = /^[\w+/=.-]+$/
const KEYSTONE_ALGORITHMS: unknown[] = ['ES256', 'ES384', 'ES512', 'EdDSA']
const SEND_IT_UNCHANGED = 'Send it exactly as the identity service issued it'

/** Shared by all requests without a token, because creating an error takes longer than the rest of the check. */
export const MISSING_TOKEN = new ScopedTokenError(
  'missing_token',
  'The request has no token. Send one where this app expects it, by default in X-Auth-Token or as a bearer token.',
)

/**
 * Returns the SHA-256 hash of the text, in base64url. A token is hashed whole, although that is the largest cost of a
 * cached request. Hashing a part would let a partly correct token hit the cache, and not hashing would put tokens into
 * cache keys in the clear.
 */
export function digest(text: string): string {
  return hash('sha256', text, 'base64url')
}

/**
 * Returns the trimmed token, after the checks that are cheap enough for every request. The characters are
 * checked only on a cache miss, because a malformed token is never in the cache.
 */
export function readToken(value: unknown): string {
  if (isAbsent(value)) throw MISSING_TOKEN
  if (typeof value !== 'string') throw invalidToken('The token is not a string', SEND_IT_UNCHANGED)
  const token = value.trim()
  if (token.length > MAX_TOKEN_LENGTH)
    throw invalidToken(`The token is over ${MAX_TOKEN_LENGTH} characters long`, SEND_IT_UNCHANGED)
  return token
}

export function isAbsent(value: unknown): boolean {
  return value === undefined || value === null || (typeof value === 'string' && value.trim() === '')
}

export function isWellFormed(token: string): boolean {
  return token.length <= MAX_TOKEN_LENGTH && TOKEN_CHARACTERS.test(token)
}

/**
 * Returns the unverified claims of a JWT that the IAM did not issue, such as an ID token. Returns undefined for
 * a token that may be the IAM's own.
 * @throws if the token is malformed.
 */
export function foreignClaims(token: string): Fields | undefined {
  if (!isWellFormed(token))
    throw invalidToken('The token has characters that no token has', SEND_IT_UNCHANGED)
  const [header = '', payload, signature] = token.split('.', 3)
  if (payload === undefined || signature === undefined) return undefined
  const algorithm = decodePart(header)
  if (!algorithm) return undefined
  const claims = decodePart(payload) ?? {}
  const isKeystoneJws =
    KEYSTONE_ALGORITHMS.includes(algorithm.alg) && 'openstack_methods' in claims && !('iss' in claims)
  return isKeystoneJws ? undefined : claims
}

/** Returns the header or the payload of a JWT, or undefined if the part is not a JSON object. */
export function decodePart(part: string): Fields | undefined {
  return parseJsonObject(Buffer.from(part, 'base64url').toString())
}

/** What the cache and the denylist keep of a verified ID token. Times are in milliseconds since 1970. */
export interface IdTokenRef {
  /** The hash of the header and the payload. See token-hashes.ts. */
  signedPartHash: string
  /** 0 if the token has no `iat`. */
  issuedAt: number
  expiresAt: number
}
