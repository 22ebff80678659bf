import { badResponse, invalidToken, ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import type { Scope } from '../model/scope'
import type { CallContext } from './call-context'
import { Caller, type CallLimits } from './caller'
import { isIamRefusal, isMfaReceipt, isRescopeRefusal } from './error-body'
import {
  alreadyScoped,
  federatedToken,
  isNoSuchCall,
  issuedToken,
  isTooLong,
  refusesHeader,
  rejectedToken,
  tokenTooLong,
  unexpected,
  validationResult,
  type IssuedToken,
} from './responses'
import { parseScopeList, type ScopeList } from './scope-list'
import type { TokenFacts } from './token-body'
import type { Call, HttpResponse } from './http'
import type { Transport } from './transport'

export { isNoSuchCall, refusesHeader, rejectedToken, unexpected, type IssuedToken }

const JSON_BODY = { 'Content-Type': 'application/json;charset=utf8' }
// Without this header, Keystone refuses to validate a token that has access rules.
const WITH_ACCESS_RULES = { 'OpenStack-Identity-Access-Rules': '1.0' }

interface ClientSettings extends CallLimits {
  /** The IAM's address, without `/v3`. */
  baseUrl: string
  catalog: boolean
}

/** The calls of the Identity v3 API. */
export class IamClient {
  readonly #caller: Caller
  readonly #tokensUrl: string

  constructor(
    private readonly settings: ClientSettings,
    transport: Transport,
    monitor: Monitor,
  ) {
    this.#tokensUrl = `${settings.baseUrl}/v3/auth/tokens${settings.catalog ? '' : '?nocatalog=true'}`
    // Keystone looks up the project before it reads the token, so this probe also tests its database.
    const probe = this.#exchangeCall('probe', { project: { id: 'probe' } })
    this.#caller = new Caller(transport, { ...probe, name: 'probe' }, settings, monitor)
  }

  /**
   * Returns undefined if the IAM refuses. Call `validate` to learn whether the token or the scope was at fault,
   * because not every cloud shows that in the status. Without a scope, the IAM issues an unscoped token.
   * @throws `scope_denied` if the IAM exchanges no token that is already scoped.
   */
  async exchange(
    token: string,
    scope: Scope | undefined,
    context: CallContext,
  ): Promise<IssuedToken | undefined> {
    const response = await this.#caller.call(this.#exchangeCall(token, scope), context)
    if (isMfaReceipt(response)) {
      throw invalidToken(
        'The identity service asks for another factor (MFA)',
        'Sign in with all the factors that your account requires',
      )
    }
    if (isRescopeRefusal(response)) throw alreadyScoped()
    return isIamRefusal(response) || response.status === 413 ? undefined : issuedToken(response)
  }

  /**
   * Has the token validate itself. Returns undefined if the IAM refuses it.
   * @param hasFallback Whether `validateExpired` follows a refusal.
   * @throws TokenTooLong if the token does not get past the IAM's web server.
   */
  async validate(token: string, context: CallContext, hasFallback = false): Promise<TokenFacts | undefined> {
    const headers = { ...aboutItself(token), ...WITH_ACCESS_RULES }
    const call = { name: 'validate', method: 'GET', url: this.#tokensUrl, headers, hasFallback } as const
    return validationResult(await this.#caller.call(call, context), token)
  }

  /** Validates a token that may have expired, with the authority of a service token. */
  async validateExpired(
    token: string,
    serviceToken: string,
    context: CallContext,
  ): Promise<TokenFacts | undefined> {
    const headers = { 'X-Auth-Token': serviceToken, 'X-Subject-Token': token, ...WITH_ACCESS_RULES }
    const url = new URL(this.#tokensUrl)
    url.searchParams.set('allow_expired', '1')
    const response = await this.#caller.call(
      { name: 'validate', method: 'GET', url: url.href, headers },
      context,
    )
    if (response.status !== 403 || !isIamRefusal(response)) return validationResult(response, token)
    throw invalidToken(
      'The token is not valid by itself, and the identity service does not let this service token validate it',
      'Send a new token. To accept expired ones, the operator should give the service account the role service',
    )
  }

  /**
   * Returns true if the token is now invalid, whether or not this call revoked it. Returns false if the IAM has no
   * call to revoke tokens.
   * @throws TokenTooLong if the token does not get past the IAM's web server.
   */
  async revoke(token: string, context: CallContext): Promise<boolean> {
    const url = `${this.settings.baseUrl}/v3/auth/tokens`
    const response = await this.#caller.call(
      { name: 'revoke', method: 'DELETE', url, headers: aboutItself(token) },
      context,
    )
    if (response.status === 204) return true
    if (isTooLong(response, token)) throw tokenTooLong(token)
    if (!isIamRefusal(response) && !isNoSuchCall(response)) throw unexpected(response)
    // A token that is already invalid gets the same responses, so a validation has to tell the cases apart.
    if (!(await this.validate(token, context))) return true
    if (isNoSuchCall(response)) return false
    throw badResponse('The identity service would not revoke the token')
  }

  async listScopes(token: string, context: CallContext): Promise<ScopeList> {
    const list = async (kind: string): Promise<string> => {
      let response = await this.#get(`auth/${kind}`, token, context, true)
      const wasRefused = refusesHeader(response, token)
      // OTC documents only these paths for an unscoped token.
      if (wasRefused || isNoSuchCall(response))
        response = await this.#get(`OS-FEDERATION/${kind}`, token, context, false)
      if (response.status === 200) return response.body
      const mayBeInvalid = wasRefused || refusesHeader(response, token)
      throw mayBeInvalid && !(await this.validate(token, context)) ? rejectedToken() : unexpected(response)
    }
    return parseScopeList(await list('projects'), await list('domains'))
  }

  /** Sends a POST as the token's owner, for the optional entry points. `path` includes the version, such as `/v3`. */
  post(
    name: Call['name'],
    path: string,
    token: string,
    body: object,
    context: CallContext,
  ): Promise<HttpResponse> {
    const url = this.settings.baseUrl + path
    const headers = { ...JSON_BODY, 'X-Auth-Token': token }
    return this.#caller.call({ name, method: 'POST', url, headers, body: JSON.stringify(body) }, context)
  }

  async federateIdToken(
    idToken: string,
    { identityProvider, protocol }: { identityProvider: string; protocol: string },
    context: CallContext,
  ): Promise<IssuedToken> {
    const url = `${this.settings.baseUrl}/v3/${federationPath(identityProvider, protocol)}/auth`
    const headers = { Authorization: `Bearer ${idToken}` }
    const response = await this.#caller.call({ name: 'federate', method: 'POST', url, headers }, context)
    if (isTooLong(response, idToken)) {
      throw new ScopedTokenError(
        'iam_bad_response',
        `The web server of the identity service turned away an ID token of ${idToken.length} characters (HTTP ${response.status}). The operator should raise its limit on headers, or have the provider put fewer groups in the token.`,
      )
    }
    // The ID token has been verified, so signing in again would not help.
    const advice =
      'The operator should check identityProvider, protocol and the mapping; DEBUG shows the cause'
    return federatedToken(response, 'ID token', advice)
  }

  async federateSamlResponse(
    samlResponse: string,
    identityProvider: string,
    context: CallContext,
  ): Promise<IssuedToken> {
    const call: Call = {
      name: 'federate',
      method: 'POST',
      url: `${this.settings.baseUrl}/v3.0/OS-FEDERATION/tokens`,
      headers: { 'Content-Type': 'application/x-www-form-urlencoded', 'X-Idp-Id': identityProvider },
      body: new URLSearchParams({ SAMLResponse: samlResponse }).toString(),
    }
    // A failed call is not retried, because the IAM may accept an assertion only once, and a retry would then get 401.
    const advice =
      'Sign in again; if that fails too, the operator should check the identity provider and its mapping'
    return federatedToken(await this.#caller.call(call, context, 1), 'SAML response', advice)
  }

  #get(path: string, token: string, context: CallContext, hasFallback: boolean): Promise<HttpResponse> {
    const url = `${this.settings.baseUrl}/v3/${path}`
    // OTC requires the content type even without a body.
    const headers = { ...JSON_BODY, 'X-Auth-Token': token }
    return this.#caller.call({ name: 'list_scopes', method: 'GET', url, headers, hasFallback }, context)
  }

  #exchangeCall(token: string, asked: Scope | undefined): Call {
    const scope =
      asked && 'project' in asked && 'id' in asked.project ? { project: { id: asked.project.id } } : asked
    return {
      name: 'exchange',
      method: 'POST',
      url: this.#tokensUrl,
      headers: JSON_BODY,
      body: JSON.stringify({ auth: { identity: { methods: ['token'], token: { id: token } }, scope } }),
    }
  }
}

export function federationPath(identityProvider: string, protocol: string): string {
  return `OS-FEDERATION/identity_providers/${encodeURIComponent(identityProvider)}/protocols/${encodeURIComponent(protocol)}`
}

/** Returns the headers with which a token validates or revokes itself. */
function aboutItself(token: string): Record<string, string> {
  return { 'X-Auth-Token': token, 'X-Subject-Token': token }
}
