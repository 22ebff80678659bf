import { generateKeyPairSync, sign, verify, type KeyPairKeyObjectResult } from 'node:crypto'
import { parseJsonObject, type Fields } from '../util/checks'
import { digest } from '../model/token'
import { randomId } from './directory'
import { accountPicker, untrustedCallback } from './pages'
import { userIdOf } from './tokens'
import type { TestUser } from './types'
import { webServerError, type Incoming, type Reply } from './wire'

export const AUDIENCE = 'test-app'

type SigningKey = KeyPairKeyObjectResult & { kid: string }

/** The authorization from one login. Only its newest refresh token works. */
interface Grant {
  user: TestUser
  /** Undefined once the grant has ended. */
  refreshToken?: string | undefined
}

const INVALID_GRANT: Reply = { status: 400, json: { error: 'invalid_grant' } }

/**
 * The identity provider that the test IAM trusts. It signs with `node:crypto`, so that an app's Jest need not
 * compile jose.
 */
export class IdentityProvider {
  readonly accounts: TestUser[] = []
  readonly callbackUrls = new Set<string>()
  readonly #users = new Map<string, TestUser>()
  readonly #codes = new Map<string, { user: TestUser; request: URLSearchParams }>()
  readonly #assertions = new Map<string, TestUser>()
  /** The grant of every refresh token that was issued, including used ones. */
  readonly #grants = new Map<string, Grant>()
  #signingKey: SigningKey | undefined

  constructor(readonly issuer: string) {}

  get #key(): SigningKey {
    return (this.#signingKey ??= { ...generateKeyPairSync('rsa', { modulusLength: 2048 }), kid: randomId() })
  }

  rotateKey(): void {
    this.#signingKey = undefined
  }

  mintIdToken(user: TestUser, overrides: Fields = {}): string {
    const iat = Math.floor(Date.now() / 1000)
    const jti = randomId()
    const claims = {
      iss: this.issuer,
      aud: AUDIENCE,
      sub: userIdOf(user),
      preferred_username: user.name,
      iat,
      exp: iat + 3600,
    }
    const signed = [
      { alg: 'RS256', typ: 'JWT', kid: this.#key.kid },
      { ...claims, jti, ...overrides },
    ]
      .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
      .join('.')
    this.#users.set(digest(signed), user)
    return `${signed}.${sign('sha256', Buffer.from(signed), this.#key.privateKey).toString('base64url')}`
  }

  userOfIdToken(token: string): TestUser | undefined {
    const [header = '', payload = '', signature = ''] = token.split('.')
    const signed = `${header}.${payload}`
    const expiry = parseJsonObject(Buffer.from(payload, 'base64url').toString())?.exp
    const isSigned = verify(
      'sha256',
      Buffer.from(signed),
      this.#key.publicKey,
      Buffer.from(signature, 'base64url'),
    )
    return isSigned && Number(expiry) * 1000 > Date.now() ? this.#users.get(digest(signed)) : undefined
  }

  /** Returns a stand-in for a SAML response, which can be used once. It is not real SAML. */
  mintSamlResponse(user: TestUser): string {
    const response = Buffer.from(`<Response ID="${randomId()}">???>>></Response>`).toString('base64')
    this.#assertions.set(response, user)
    return response
  }

  userOfSamlResponse(response: string): TestUser | undefined {
    return take(this.#assertions, response)
  }

  /** Shows a page with the accounts. When one is picked, `signedIn` makes the response. */
  signIn({ method, body }: Incoming, callbackUrl: string, signedIn: (user: TestUser) => Reply): Reply {
    if (!this.callbackUrls.has(callbackUrl)) return untrustedCallback(callbackUrl)
    const picked = method === 'POST' && this.accounts[Number(new URLSearchParams(body).get('account') ?? NaN)]
    return picked ? signedIn(picked) : accountPicker(this.accounts)
  }

  handle(request: Incoming): Reply {
    const { issuer } = this
    switch (request.url.href.slice(issuer.length).split('?')[0]) {
      case '/.well-known/openid-configuration':
        return {
          status: 200,
          json: {
            issuer,
            jwks_uri: `${issuer}/jwks`,
            authorization_endpoint: `${issuer}/authorize`,
            token_endpoint: `${issuer}/token`,
            end_session_endpoint: `${issuer}/logout`,
            revocation_endpoint: `${issuer}/revoke`,
            response_types_supported: ['code'],
            code_challenge_methods_supported: ['S256'],
          },
        }
      case '/jwks':
        return {
          status: 200,
          json: { keys: [{ ...this.#key.publicKey.export({ format: 'jwk' }), kid: this.#key.kid }] },
        }
      case '/authorize':
        return this.#authorize(request)
      case '/token': {
        const form = new URLSearchParams(request.body)
        return form.get('grant_type') === 'refresh_token' ? this.#refresh(form) : this.#redeem(form)
      }
      case '/revoke':
        return this.#revoke(new URLSearchParams(request.body))
      case '/logout':
        return this.#logOut(request.url.searchParams.get('post_logout_redirect_uri') ?? '')
      default:
        return webServerError(404)
    }
  }

  #authorize(incoming: Incoming): Reply {
    const request = incoming.url.searchParams
    const callbackUrl = request.get('redirect_uri') ?? ''
    return this.signIn(incoming, callbackUrl, (user) => {
      const code = randomId()
      this.#codes.set(code, { user, request })
      const target = new URL(callbackUrl)
      const state = request.get('state')
      target.searchParams.set('code', code)
      if (state !== null) target.searchParams.set('state', state)
      return { status: 303, headers: { Location: target.href } }
    })
  }

  /** This provider keeps no sessions, so a logout only redirects back to the app. */
  #logOut(returnUrl: string): Reply {
    return this.callbackUrls.has(returnUrl)
      ? { status: 303, headers: { Location: returnUrl } }
      : webServerError(400)
  }

  #redeem(form: URLSearchParams): Reply {
    const login = take(this.#codes, form.get('code') ?? '')
    if (login?.request.get('code_challenge') !== digest(form.get('code_verifier') ?? '')) return INVALID_GRANT
    const { user, request } = login
    const isRenewable = request.get('scope')?.split(' ').includes('offline_access')
    const idToken = this.mintIdToken(user, { nonce: request.get('nonce') ?? undefined })
    return tokenResponse(idToken, isRenewable ? this.#rotate({ user }) : undefined)
  }

  /** As at many real providers, the second use of a refresh token ends the whole grant. */
  #refresh(form: URLSearchParams): Reply {
    const refreshToken = form.get('refresh_token') ?? ''
    const grant = this.#grants.get(refreshToken)
    if (grant?.refreshToken === refreshToken)
      return tokenResponse(this.mintIdToken(grant.user), this.#rotate(grant))
    if (grant) grant.refreshToken = undefined
    return INVALID_GRANT
  }

  #rotate(grant: Grant): string {
    grant.refreshToken = randomId()
    this.#grants.set(grant.refreshToken, grant)
    return grant.refreshToken
  }

  #revoke(form: URLSearchParams): Reply {
    const grant = this.#grants.get(form.get('token') ?? '')
    if (grant) grant.refreshToken = undefined
    return { status: 200, json: {} }
  }
}

function tokenResponse(idToken: string, refreshToken: string | undefined): Reply {
  const json = {
    token_type: 'Bearer',
    access_token: randomId(),
    id_token: idToken,
    refresh_token: refreshToken,
  }
  return { status: 200, json }
}

function take<T>(map: Map<string, T>, key: string): T | undefined {
  const value = map.get(key)
  map.delete(key)
  return value
}
