import type { Deadline } from '../model/deadline'
import { badResponse, invalidToken, type ScopedTokenError } from '../model/errors'
import type { Monitor } from '../model/monitor'
import type { Scope } from '../model/scope'
import { isWellFormed } from '../model/token'
import { Caller, type CallLimits } from './caller'
import { isIamRefusal } from './error-body'
import { unusable } from './fields'
import { parseScopeList, type ScopeList } from './scope-list'
import { parseTokenBody, type TokenFacts } from './token-body'
import type { Answer, Call, Transport } from './transport'

export interface IssuedToken extends TokenFacts {
  token: string
}

interface ClientSettings extends CallLimits {
  /** The IAM's address, without `/v3`. */
  baseUrl: string
  catalog: boolean
}

/** The calls of the Identity v3 API. A method gives undefined when the IAM refuses the token. */
export class IamClient {
  readonly #caller: Caller
  readonly #tokensUrl: string

  constructor(
    private readonly settings: ClientSettings,
    transport: Transport,
    monitor: Monitor,
  ) {
    this.#tokensUrl = `${settings.baseUrl}/v3/auth/tokens${settings.catalog ? '' : '?nocatalog=true'}`
    // Keystone looks the project up before it reads the token, so this reaches the database too.
    const probe = this.#exchangeCall('probe', { project: { id: 'probe' } })
    this.#caller = new Caller(transport, { ...probe, name: 'probe' }, settings, monitor)
  }

  /** No status tells a bad token from a bad scope on every cloud; `validate` does. */
  async exchange(token: string, scope: Scope, deadline: Deadline): Promise<IssuedToken | undefined> {
    const answer = await this.#caller.call(this.#exchangeCall(token, scope), deadline)
    return isIamRefusal(answer) || answer.status === 413 ? undefined : issuedToken(answer)
  }

  async validate(token: string, deadline: Deadline): Promise<TokenFacts | undefined> {
    // Keystone hides a token with access rules unless asked this way. We want to see it, to say why we refuse.
    const headers = { ...aboutItself(token), 'OpenStack-Identity-Access-Rules': '1.0' }
    const answer = await this.#caller.call(
      { name: 'validate', method: 'GET', url: this.#tokensUrl, headers },
      deadline,
    )
    if (answer.status === 200) return parseTokenBody(answer.body)
    if (refusesHeader(answer, token)) return undefined
    throw unexpected(answer)
  }

  /** Resolves once the token no longer works, whether or not it did before. */
  async revoke(token: string, deadline: Deadline): Promise<void> {
    const url = `${this.settings.baseUrl}/v3/auth/tokens`
    const answer = await this.#caller.call(
      { name: 'revoke', method: 'DELETE', url, headers: aboutItself(token) },
      deadline,
    )
    if (answer.status === 204) return
    if (!refusesHeader(answer, token)) throw unexpected(answer)
    // A refusal may mean "dead already", or a policy that forbids revoking.
    if (await this.validate(token, deadline))
      throw badResponse('The identity service would not revoke the token')
  }

  async listScopes(token: string, deadline: Deadline): Promise<ScopeList> {
    const list = async (kind: string): Promise<string> => {
      const url = `${this.settings.baseUrl}/v3/auth/${kind}`
      const headers = { 'X-Auth-Token': token }
      const answer = await this.#caller.call({ name: 'list_scopes', method: 'GET', url, headers }, deadline)
      if (answer.status === 200) return answer.body
      if (!refusesHeader(answer, token) || (await this.validate(token, deadline))) throw unexpected(answer)
      throw rejectedToken()
    }
    return parseScopeList(await list('projects'), await list('domains'))
  }

  async tradeIdToken(
    idToken: string,
    { identityProvider, protocol }: { identityProvider: string; protocol: string },
    deadline: Deadline,
  ): Promise<IssuedToken> {
    const url = `${this.settings.baseUrl}/v3/${federationPath(identityProvider, protocol)}/auth`
    const headers = { Authorization: `Bearer ${idToken}` }
    const answer = await this.#caller.call({ name: 'federate', method: 'POST', url, headers }, deadline)
    return federatedToken(answer, 'ID token')
  }

  async tradeSamlResponse(
    samlResponse: string,
    identityProvider: string,
    deadline: Deadline,
  ): Promise<IssuedToken> {
    const call: Call = {
      name: 'federate',
      method: 'POST',
      url: `${this.settings.baseUrl}/v3.0/OS-FEDERATION/tokens`,
      headers: { 'Content-Type': 'application/x-www-form-urlencoded', 'X-Idp-Id': identityProvider },
      body: new URLSearchParams({ SAMLResponse: samlResponse }).toString(),
    }
    // An assertion may be good for one use, and then a retry would turn an outage into a 401.
    return federatedToken(await this.#caller.call(call, deadline, 1), 'SAML response')
  }

  #exchangeCall(token: string, asked: Scope): Call {
    const scope = 'project' in asked && 'id' in asked.project ? { project: { id: asked.project.id } } : asked
    return {
      name: 'exchange',
      method: 'POST',
      url: this.#tokensUrl,
      headers: { 'Content-Type': 'application/json;charset=utf8' },
      body: JSON.stringify({ auth: { identity: { methods: ['token'], token: { id: token } }, scope } }),
    }
  }
}

export function federationPath(identityProvider: string, protocol: string): string {
  return `OS-FEDERATION/identity_providers/${encodeURIComponent(identityProvider)}/protocols/${encodeURIComponent(protocol)}`
}

export function rejectedToken(): ScopedTokenError {
  return invalidToken('The token is unknown, expired or revoked')
}

function aboutItself(token: string): Record<string, string> {
  return { 'X-Auth-Token': token, 'X-Subject-Token': token }
}

/** The web server in front turns an overlong header away in its own words. Such a token is of no use there. */
function refusesHeader(answer: Answer, token: string): boolean {
  return isIamRefusal(answer) || (token.length > 4000 && [400, 413, 431].includes(answer.status))
}

function issuedToken(answer: Answer): IssuedToken {
  if (answer.status !== 201 && answer.status !== 200) throw unexpected(answer)
  const token = answer.headers['x-subject-token']
  if (typeof token !== 'string' || !isWellFormed(token)) throw unusable('X-Subject-Token header')
  return { ...parseTokenBody(answer.body), token }
}

/** Here the web server's own HTML counts as a refusal, since it is the one that checks the assertion. */
function federatedToken(answer: Answer, kind: string): IssuedToken {
  if ([400, 401, 403, 413, 431].includes(answer.status))
    throw invalidToken(`The identity service rejected the ${kind}`)
  return issuedToken(answer)
}

function unexpected({ status }: Answer): ScopedTokenError {
  const detail =
    status >= 300 && status < 400 ? 'a redirect, which is never followed' : 'which is not usable here'
  return badResponse(`The identity service answered HTTP ${status}, ${detail}`)
}
