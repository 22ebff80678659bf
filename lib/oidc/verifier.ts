import { errors, jwtVerify, type JWTPayload, type JWTVerifyGetKey, type JWTVerifyOptions } from 'jose'
import type { IdTokenRef } from '../cache/holding'
import type { Fields } from '../model/checks'
import type { Deadline } from '../model/deadline'
import { invalidToken, ScopedTokenError } from '../model/errors'
import type { Settings } from '../core/settings'
import { digest } from '../model/token'
import type { Transport } from '../iam/transport'
import type { IdTokenIssuer } from './issuers'
import { KeySource } from './key-source'

const ALGORITHMS = ['RS', 'PS', 'ES']
  .flatMap((kind) => [256, 384, 512].map((bits) => `${kind}${bits}`))
  .concat('EdDSA', 'Ed25519')
const CLOCK_TOLERANCE_SECONDS = 30

/** Checks ID tokens before the IAM hears of them. Only this folder's key source and verifier load jose. */
export class IdTokenVerifier {
  readonly #sources: { issuer: IdTokenIssuer; keys: KeySource }[]

  constructor(settings: Settings, transport: Transport) {
    this.#sources = settings.issuers.map((issuer) => ({
      issuer,
      keys: new KeySource(issuer, transport, settings),
    }))
  }

  /** The unverified `claims` only pick among the configured issuers. */
  async verify(
    token: string,
    claims: Fields,
    deadline: Deadline,
  ): Promise<{ issuer: IdTokenIssuer; ref: IdTokenRef }> {
    const audiences: unknown[] = [claims.aud].flat()
    const source = this.#sources.find(
      ({ issuer }) =>
        issuer.issuer === claims.iss && [issuer.audience].flat().some((it) => audiences.includes(it)),
    )
    if (!source) throw invalidToken('The ID token is meant for another audience')

    const { issuer, keys } = source
    const options: JWTVerifyOptions = {
      algorithms: ALGORITHMS,
      issuer: issuer.issuer,
      audience: [issuer.audience].flat(),
      requiredClaims: ['exp'],
      clockTolerance: CLOCK_TOLERANCE_SECONDS,
    }
    const payload = await verifyWith(token, () => deadline.race(keys.current()), options)
      .catch((error: unknown) => {
        if (!mayBeRotation(error)) throw error
        return verifyWith(token, () => deadline.race(keys.refreshed()), options)
      })
      .catch((error: unknown) => Promise.reject(explain(error)))

    // No tolerance here: the user must not outlast the token, so a late one would admit nobody.
    const expiresAt = (payload.exp ?? 0) * 1000
    if (expiresAt <= Date.now()) throw invalidToken('The ID token has expired')
    const family = digest(token.slice(0, token.lastIndexOf('.')))
    return {
      issuer,
      ref: { family, issuedAt: (payload.iat ?? 0) * 1000, expiresAt: Math.min(expiresAt, 8.64e15) },
    }
  }
}

async function verifyWith(
  token: string,
  keys: () => Promise<JWTVerifyGetKey>,
  options: JWTVerifyOptions,
): Promise<JWTPayload> {
  try {
    return (await jwtVerify(token, async (header, input) => (await keys())(header, input), options)).payload
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error
    // A token without a key id can fit several keys.
    for await (const key of error) {
      try {
        return (await jwtVerify(token, key, options)).payload
      } catch (failure) {
        if (!mayBeRotation(failure)) throw failure
      }
    }
    throw new errors.JWSSignatureVerificationFailed()
  }
}

function mayBeRotation(error: unknown): boolean {
  return error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWSSignatureVerificationFailed
}

/** jose's own errors carry the token's claims, so none is passed on. */
function explain(error: unknown): ScopedTokenError {
  if (error instanceof ScopedTokenError) return error
  if (error instanceof errors.JWTExpired) return invalidToken('The ID token has expired')
  if (error instanceof errors.JWTClaimValidationFailed) {
    return invalidToken(`The ID token's "${error.claim}" claim is missing or not acceptable`)
  }
  return invalidToken("The ID token is not signed with one of its issuer's keys")
}
