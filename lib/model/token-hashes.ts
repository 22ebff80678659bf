/**
 * The cache and the denylist hold hashes of the tokens that clients send. One token has many encodings, because
 * base64 decoders ignore padding, stray characters and the unused bits of the last character. So there are three
 * hashes:
 *
 * - The text hash covers the exact text. Only this hash admits a request from the cache. It is `digest(token)`, and
 *   `hashesOf` computes the other two.
 * - The decoded hash is the same for all encodings of a JWT, Fernet or CMS token. A logout finds and denies a token
 *   by it.
 * - The signed-part hash covers a JWT without its signature, since one JWT can have several valid signatures.
 *   A forged JWT can have the signed part of a real one, so this hash is denied only for a verified token.
 *
 * The hashes are part of the stored Redis format, so none of them may change.
 */

import { decodePart, digest } from './token'

const THREE_PARTS = /^([^.]+)\.[^.]+\.[^.]*$/
const FERNET_OR_CMS = /^(gAAAAA|MII).{100}/

/** The order of the curve of ES256, ES384 and ES512, by the length of the signature in bytes. */
const CURVE_ORDERS = new Map([
  [64, 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n],
  [96, (1n << 384n) - 0x389cb27e0bc8d220a7e5f24db74f58851313e695333ad68dn],
  [132, (1n << 521n) - 0x5ae79787c40d069948033feb708f65a2fc44a36477663b851449048e16ec79bf7n],
])

interface TokenHashes {
  decoded: string
  /** Undefined unless the token is a JWT. */
  signedPart: string | undefined
  /** The hashes under which the token's cache entries are indexed. Only the token's holder can produce them. */
  lookup: string[]
  /** The hashes under which the token may be on the denylist. */
  all: string[]
}

interface JwtParts {
  signedPart: string
  signature: Buffer
}

export function hashesOf(token: string): TokenHashes {
  const jwt = splitJwt(token)
  const decoded = hashOfAlphanumerics(jwt ? joinJwt(jwt) : reencodeFernetOrCms(token))
  // Releases 0.1.0 and 0.2.0 hash a token without decoding it first. A logout looks up their hash too, so that it
  // finds the entries that they stored. The two hashes differ only if the client has changed the token's encoding.
  const lookup = [...new Set([decoded, hashOfAlphanumerics(token)])]
  const signedPart = jwt && digest(jwt.signedPart)
  return { decoded, signedPart, lookup, all: signedPart === undefined ? lookup : [...lookup, signedPart] }
}

/**
 * Anyone who holds an ECDSA signature (r, s) can compute a second valid one, (r, n − s). Returns the JWT with that
 * signature, or undefined if the token has no signature of an ECDSA length.
 */
export function withOtherSignature(token: string): string | undefined {
  const jwt = splitJwt(token)
  if (!jwt) return undefined
  const { signedPart, signature } = jwt
  const order = CURVE_ORDERS.get(signature.length)
  if (order === undefined) return undefined
  const half = signature.length / 2
  const otherS = order - (BigInt(`0x${signature.toString('hex', half)}`) % order)
  signature.write(otherS.toString(16).padStart(2 * half, '0'), half, 'hex')
  return joinJwt({ signedPart, signature })
}

/** Decodes a Fernet or CMS token as a lenient server would, and encodes it again. Returns any other token as it is. */
function reencodeFernetOrCms(token: string): string {
  if (!FERNET_OR_CMS.test(token)) return token
  // Keystone ignores whatever follows the padding of a Fernet token.
  const unpadded = token.startsWith('g') ? token.replace(/(?<=.{100})=.*/, '') : token
  return Buffer.from(unpadded.replace(/[.=]/g, ''), 'base64').toString('base64url')
}

/** Decodes the signature as a lenient server would. Returns undefined if the token is not a JWT. */
function splitJwt(token: string): JwtParts | undefined {
  const header = THREE_PARTS.exec(token)?.[1]
  if (header === undefined) return undefined
  // Nearly every JWT starts with `ey`. One whose header has unusual whitespace does not, so its header is parsed.
  if (!header.startsWith('ey') && !decodePart(header)) return undefined
  const end = token.lastIndexOf('.')
  const signature = Buffer.from(token.slice(end + 1).replaceAll('=', ''), 'base64')
  return { signedPart: token.slice(0, end), signature }
}

function joinJwt({ signedPart, signature }: JwtParts): string {
  return `${signedPart}.${signature.toString('base64url')}`
}

/** Leaves out padding, and the characters in which the base64 alphabets differ. */
function hashOfAlphanumerics(text: string): string {
  return digest(text.replace(/[^a-zA-Z0-9]/g, ''))
}
