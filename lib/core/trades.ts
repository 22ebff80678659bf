import type { IdTokenRef, Trade } from '../cache/holding'
import type { Lifetime, Lookup } from '../cache/loader'
import { isoTime } from '../model/time'
import type { IdTokenIssuer } from '../oidc/issuers'
import type { IdTokenVerifier } from '../oidc/verifier'
import { checkFederated, checkToken } from './admission'
import type { Context } from './context'
import type { Deadline } from '../model/deadline'
import { invalidToken, ScopedTokenError } from '../model/errors'
import { digest, familyOf, foreignClaims } from '../model/token'

/** Turns ID tokens into unscoped tokens, each one once. */
export class Trades {
  readonly #verifier: IdTokenVerifier | undefined
  readonly #lifetime: Lifetime

  constructor(private readonly context: Context) {
    const { settings, transport } = context
    // A trade lasts as long as its two tokens do, unless caching is off.
    this.#lifetime = { ttlMs: settings.lifetime.ttlMs === 0 ? 0 : Infinity, staleMs: 0 }
    if (settings.issuers.length === 0) return
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- Default Jest cannot load jose, so only apps with idTokens do.
    const oidc = require('../oidc/verifier') as typeof import('../oidc/verifier')
    this.#verifier = new oidc.IdTokenVerifier(settings, transport)
  }

  /** True for an ID token of a configured issuer, false for an IAM token. Throws for anything else. */
  isIdToken(token: string): boolean {
    const claims = foreignClaims(token)
    if (!claims) return false
    if (this.context.settings.issuers.some(({ issuer }) => issuer === claims.iss)) return true
    throw new ScopedTokenError(
      'invalid_token',
      'The token is a JWT from an issuer that is not listed in idTokens. Send a token of the identity service.',
    )
  }

  peek(token: string, tokenHash: string): Trade | undefined {
    return this.#verifier && this.context.loader.peek(this.#lookup(token, tokenHash))
  }

  async load(token: string, tokenHash: string, deadline: Deadline): Promise<Trade> {
    return (
      this.peek(token, tokenHash) ??
      (await this.context.loader.load(this.#lookup(token, tokenHash), deadline)).value
    )
  }

  verify(token: string, deadline: Deadline): Promise<{ issuer: IdTokenIssuer; ref: IdTokenRef }> {
    if (!this.#verifier) throw invalidToken('This app takes no ID tokens')
    return this.#verifier.verify(token, foreignClaims(token) ?? {}, deadline)
  }

  #lookup(token: string, tokenHash: string): Lookup<Trade> {
    const ask = (deadline: Deadline): Promise<Trade> => this.#trade(token, tokenHash, deadline)
    return { key: `${tokenHash}:trade`, tokenHash, lifetime: this.#lifetime, maxAgeMs: Infinity, ask }
  }

  async #trade(token: string, tokenHash: string, deadline: Deadline): Promise<Trade> {
    const { iam, vault, settings } = this.context
    const { issuer, ref } = await this.verify(token, deadline)
    if (await vault.isBanned(ref)) throw invalidToken('The ID token was used to log out')

    const issued = await iam.tradeIdToken(token, issuer, deadline)
    checkToken(issued, false)
    checkFederated(issued, settings)
    const tags = [ref.family, familyOf(issued.token)]
    const validUntil = Math.min(issued.expiresAt, ref.expiresAt)
    return {
      kind: 'trade',
      token: issued.token,
      issuedToUs: true,
      tokenHash: digest(issued.token),
      idToken: ref,
      expiresAt: issued.expiresAt,
      validUntil,
      validUntilIso: isoTime(validUntil),
      families: [...tags, tokenHash],
      tags,
    }
  }
}
