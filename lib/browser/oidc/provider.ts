import type { Request } from 'express'
import type * as OpenId from 'openid-client'
import { clientOf } from '../../iam/call-context'
import { CallQueue } from '../../iam/call-queue'
import { retryAfterMs } from '../../iam/error-body'
import type { HttpResponse } from '../../iam/http'
import { providerTimeout } from '../../id-tokens/discovery'
import { PROVIDER } from '../../id-tokens/issuer-errors'
import { badResponse, rethrowCopy, retryAfterOf, ScopedTokenError, unavailable } from '../../model/errors'
import { digest } from '../../model/token'
import { invalidOption, isRecord, type Fields } from '../../util/checks'
import { Deadline } from '../../util/deadline'
import { isSafeUrl } from '../../util/url'
import type { SecretLogin } from '../logins'
import { afterLogoutUrl } from '../options'
import type { StrategyLink } from '../strategy-link'
import { Backoff } from './backoff'
import { codeGrantError, oauthError, refreshGrantError, statusError, UnknownOutcome } from './errors'
import type { OidcSettings } from './options'
import { asFetchResponse, checkMaxAge, parseTokens, type ProviderTokens } from './token-response'

// A discovery document that cannot be used is fetched again after this time, as the operator may be fixing it.
const UNUSABLE_DOCUMENT_MS = 1000

interface Client {
  openid: typeof OpenId
  config: OpenId.Configuration
  server: Fields
}

/** The OAuth calls to one provider. This is the only file that calls openid-client. */
export class Provider {
  readonly backoff = new Backoff()
  readonly #queue: CallQueue
  readonly #redirectUri: string
  #maxDocumentAgeMs = Infinity

  constructor(
    private readonly link: StrategyLink,
    private readonly settings: OidcSettings,
  ) {
    this.#redirectUri = new URL(settings.callbackUrl).href
    this.#queue = new CallQueue(link.maxConcurrentCalls, link.maxQueuedCalls)
  }

  /** Limits the calls that are open at once. The clients take turns, so a flood of logins cannot hold up renewals. */
  async inTurn<T>(client: string, deadline: Deadline, work: (endTurn: () => void) => Promise<T>): Promise<T> {
    let slot = await this.#queue.enter({ priority: 'known', client, decodedHash: '', deadline })
    if (!slot) throw unavailable('Too many sign-ins and renewals are waiting for their turn')
    const endTurn = (): void => {
      slot?.release(undefined)
      slot = undefined
    }
    return work(endTurn).finally(endTurn)
  }

  /** `begin` runs last, so that nothing is stored for a login that cannot start. */
  async loginUrl(req: Request, begin: (maxAge?: number) => Promise<SecretLogin>): Promise<string> {
    const { openid, config, server } = await this.#connect()
    const { scope, useRefreshTokens } = this.settings
    const scopes = new Set(scope.split(' '))
    if (useRefreshTokens && needsOfflineAccess(server)) scopes.add('offline_access')
    // OpenID Connect tells providers to ignore `offline_access` without `prompt=consent`.
    const defaults = useRefreshTokens && scopes.has('offline_access') ? { prompt: 'consent' } : {}
    const extra = withoutEmpty({ ...defaults, ...(await this.settings.authorizationParams(req)) })
    const login = await begin(extra.max_age === undefined ? undefined : Number(extra.max_age))
    const { expectedState, expectedNonce, pkceCodeVerifier } = proofsOf(login)
    return openid.buildAuthorizationUrl(config, {
      ...extra,
      redirect_uri: this.#redirectUri,
      scope: [...scopes].join(' '),
      state: expectedState,
      nonce: expectedNonce,
      code_challenge: digest(pkceCodeVerifier),
      code_challenge_method: 'S256',
    }).href
  }

  /** Redeems the code in a callback's query. */
  async redeem(req: Request, query: URLSearchParams, login: SecretLogin): Promise<ProviderTokens> {
    const { openid, config, server } = await this.#connect()
    // RFC 9207: an error from another issuer says nothing about this login, so `iss` is checked first.
    const named = query.getAll('iss')
    const isMissing = named.length === 0 && server.authorization_response_iss_parameter_supported === true
    if (isMissing || named.some((issuer) => issuer !== server.issuer))
      throw badResponse('The callback does not name the configured identity provider as its issuer', 'issuer')
    if (query.has('error')) throw oauthError(query.get('error'))
    const url = new URL(`${this.#redirectUri}?${query.toString()}`)
    const redeem = (): Promise<ProviderTokens> =>
      openid
        .authorizationCodeGrant(config, url, proofsOf(login))
        .then((response) => parseTokens(checkMaxAge(response, login)), codeGrantError)
    return this.inTurn(clientOf(req), this.#deadline(), redeem)
  }

  /** Throws if a refresh cannot be sent now. The caller then knows that its refresh token is unused. */
  async prepareRefresh(): Promise<void> {
    await this.#connect()
    this.backoff.takeTurn()
  }

  /** Call it inside `inTurn`. openid-client checks the new ID token's issuer and audience, but not its subject. */
  async refresh(refreshToken: string, deadline: Deadline): Promise<ProviderTokens> {
    let response = undefined as HttpResponse | undefined
    const { openid, config } = await this.#connect(deadline, (received) => (response = received))
    try {
      const tokens = await openid.refreshTokenGrant(config, refreshToken).then(parseTokens, refreshGrantError)
      this.backoff.succeeded()
      return tokens
    } catch (error) {
      if (!(error instanceof ScopedTokenError) || error.status < 500) throw error
      this.backoff.failed(digest(refreshToken), error, response ? retryAfterMs(response) : 0)
      // A 502 or 504 comes from a gateway, which may have passed the request on.
      if (response && ![200, 502, 504].includes(response.status)) throw error
      throw new UnknownOutcome(error.code, error, retryAfterOf(error))
    }
  }

  /** Does nothing if the provider has no revocation endpoint. */
  async revoke(refreshToken: string): Promise<void> {
    const { openid, config, server } = await this.#connect(undefined, (response) => {
      const pauseMs = retryAfterMs(response)
      if (pauseMs > 0) this.backoff.failed('revocation', statusError(response.status, pauseMs), pauseMs)
    })
    if (server.revocation_endpoint === undefined) return
    this.#checkEndpoint(server, 'revocation_endpoint', 'issuer')
    await this.inTurn('revocations', this.#deadline(), async () => {
      this.backoff.check()
      await openid
        .tokenRevocation(config, refreshToken, { token_type_hint: 'refresh_token' })
        .catch(refreshGrantError)
    })
  }

  /**
   * Whether a revocation also removes the user's session at the provider, as Keycloak's does, for offline tokens too. A
   * logout there would then find no session, and so would not reach an upstream provider.
   */
  async endsSessionOnRevocation(): Promise<boolean> {
    return isKeycloak((await this.#connect()).server)
  }

  async logoutUrl(idTokenHint: string | undefined, params: Record<string, string>): Promise<string> {
    const { openid, config, server } = await this.#connect()
    this.#checkEndpoint(server, 'end_session_endpoint', 'logoutAtProvider')
    return openid.buildEndSessionUrl(config, {
      ...withoutEmpty(params),
      post_logout_redirect_uri: afterLogoutUrl(this.settings),
      ...(idTokenHint !== undefined && { id_token_hint: idTokenHint }),
    }).href
  }

  /** @param deadline The limit for a POST. Default: the strategy's `timeoutMs`, from when the POST begins. */
  async #connect(deadline?: Deadline, onResponse?: (response: HttpResponse) => void): Promise<Client> {
    const openid = await loadOpenIdClient()
    const { issuerClient, clientId } = this.settings
    const server = await issuerClient.discovery.document(this.#maxDocumentAgeMs).catch(rethrowCopy)
    this.#maxDocumentAgeMs = UNUSABLE_DOCUMENT_MS
    this.#checkEndpoint(server, 'authorization_endpoint', 'issuer')
    this.#checkEndpoint(server, 'token_endpoint', 'issuer')
    this.#maxDocumentAgeMs = Infinity

    // openid-client's time checks are off, because `federate` checks the times with the strategy's tolerance.
    const client = { [openid.clockTolerance]: Number.MAX_SAFE_INTEGER }
    const auth = clientAuth(openid, server, this.settings)
    const config = new openid.Configuration(server as OpenId.ServerMetadata, clientId, client, auth)
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- #checkEndpoint applies our rule, which allows loopback.
    openid.allowInsecureRequests(config)
    // The requests go through the issuer's agent. They have our deadline, so openid-client's own is ignored.
    config[openid.customFetch] = async (url, { headers, body }) => {
      const call = {
        method: 'POST',
        url,
        headers,
        body: (body as URLSearchParams).toString(),
        server: PROVIDER,
      } as const
      const response = await issuerClient.transport.send(call, deadline ?? this.#deadline())
      onResponse?.(response)
      return asFetchResponse(response)
    }
    return { openid, config, server }
  }

  #deadline(): Deadline {
    return new Deadline(this.link.timeoutMs, providerTimeout)
  }

  #checkEndpoint(server: Fields, name: string, setting: string): void {
    const url = typeof server[name] === 'string' ? URL.parse(server[name]) : null
    if (!url || !isSafeUrl(url, this.link.allowInsecureHttp))
      throw badResponse(`The identity provider has no https ${name}`, setting)
  }
}

function withoutEmpty(params: Record<string, string | undefined>): Record<string, string> {
  return Object.fromEntries(Object.entries(params).filter((entry): entry is [string, string] => !!entry[1]))
}

/**
 * Most providers issue a refresh token only for the scope `offline_access`. Keycloak issues one anyway, and with
 * that scope it would outlive the user's session at Keycloak. A provider that does not list the scope may reject it.
 */
function needsOfflineAccess(server: Fields): boolean {
  const { scopes_supported: scopes } = server
  return !isKeycloak(server) && (!Array.isArray(scopes) || scopes.includes('offline_access'))
}

function isKeycloak({ token_endpoint: endpoint }: Fields): boolean {
  return String(endpoint).endsWith('/protocol/openid-connect/token')
}

/** Derives a login's state, nonce and PKCE verifier from its secret, which only the browser's cookie holds. */
function proofsOf({
  id,
  secret,
}: SecretLogin): Record<'expectedState' | 'expectedNonce' | 'pkceCodeVerifier', string> {
  return {
    expectedState: id,
    expectedNonce: digest(`nonce ${secret}`),
    pkceCodeVerifier: digest(`verifier ${secret}`),
  }
}

/** Basic is OAuth's default, but providers disagree on how to encode it, so the form is preferred where offered. */
function clientAuth(openid: typeof OpenId, server: Fields, settings: OidcSettings): OpenId.ClientAuth {
  const { clientSecret, clientAuthMethod } = settings
  if (clientSecret === undefined) return openid.None()
  const methods = [clientAuthMethod ?? server.token_endpoint_auth_methods_supported].flat()
  return methods.includes('client_secret_post')
    ? openid.ClientSecretPost(clientSecret)
    : openid.ClientSecretBasic(clientSecret)
}

/** openid-client is an ES module and an optional peer dependency, so it is loaded on first use. */
async function loadOpenIdClient(): Promise<typeof OpenId> {
  try {
    return await import('openid-client')
  } catch (error) {
    if (!isRecord(error) || !String(error.code).endsWith('MODULE_NOT_FOUND')) throw error
    throw invalidOption('openid-client', 'installed for oidcSignIn: npm install openid-client')
  }
}
