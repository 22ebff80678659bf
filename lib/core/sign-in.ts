import { rejectedToken } from '../iam/client'
import type { ScopeList } from '../iam/scope-list'
import { isoTime } from '../model/time'
import { checkFederated, checkToken, isAllowedDomain } from './admission'
import { isText, knownOptions, mistake } from '../model/checks'
import type { Context } from './context'
import { invalidToken } from '../model/errors'
import { digest, readToken } from '../model/token'
import type { Trades } from './trades'

const MAX_SAML_LENGTH = 1_000_000

/** An unscoped token, to keep in a server-side session. */
export interface FederatedToken {
  token: string
  /** ISO 8601, UTC. */
  expires_at: string
}

/** What an identity provider gave the user. */
export type FederationInput = { idToken: string } | { samlResponse: string; identityProvider: string }

/** @internal The calls around sign-in, which give no verdict on a scope. */
export class SignIn {
  constructor(
    private readonly context: Context,
    private readonly trades: Trades,
  ) {}

  async federate(input: unknown): Promise<FederatedToken> {
    const isSaml = typeof input === 'object' && input !== null && 'samlResponse' in input
    const given = knownOptions(
      input,
      'the input of federate',
      isSaml ? ['samlResponse', 'identityProvider'] : ['idToken'],
    )
    const { token, expiresAt } = await (isSaml
      ? this.#withSaml(given.samlResponse, given.identityProvider)
      : this.#withIdToken(given.idToken))
    return { token, expires_at: isoTime(expiresAt) }
  }

  async listScopes(value: unknown): Promise<ScopeList> {
    const { iam, settings } = this.context
    const deadline = this.context.deadline()
    const token = readToken(value)
    const trade = this.trades.isIdToken(token)
      ? await this.trades.load(token, digest(token), deadline)
      : undefined
    const { projects, domains } = await iam.listScopes(trade?.token ?? token, deadline)
    return {
      projects: projects.filter((project) => isAllowedDomain(project.domain.id, settings)),
      domains: domains.filter((domain) => isAllowedDomain(domain.id, settings)),
    }
  }

  /** For a token that a browser brought back from WebSSO. */
  async confirm(value: unknown, identityProvider: string): Promise<FederatedToken> {
    const token = readToken(value)
    const facts = this.trades.isIdToken(token)
      ? undefined
      : await this.context.iam.validate(token, this.context.deadline())
    if (!facts) throw rejectedToken()
    checkToken(facts, false)
    if (facts.scope || facts.user.identity_provider !== identityProvider) {
      throw invalidToken("The token is not an unscoped one from this app's identity provider")
    }
    return { token, expires_at: isoTime(facts.expiresAt) }
  }

  #withIdToken(value: unknown): Promise<{ token: string; expiresAt: number }> {
    if (this.context.settings.issuers.length === 0)
      throw mistake('idTokens', 'set before federate can take an idToken')
    const token = readToken(value)
    if (!this.trades.isIdToken(token)) throw invalidToken('The ID token is not a JWT')
    return this.trades.load(token, digest(token), this.context.deadline())
  }

  async #withSaml(
    response: unknown,
    identityProvider: unknown,
  ): Promise<{ token: string; expiresAt: number }> {
    if (typeof identityProvider !== 'string' || !/^[\x21-\x7e]{1,255}$/.test(identityProvider)) {
      throw mistake('identityProvider', 'an id of printable ASCII characters')
    }
    if (!isText(response) || response.length > MAX_SAML_LENGTH || !/^[\w+/=\s-]+$/.test(response)) {
      throw invalidToken('The SAML response is not base64 text of at most 1 MB')
    }
    const issued = await this.context.iam.tradeSamlResponse(
      response,
      identityProvider,
      this.context.deadline(),
    )
    checkToken(issued, false)
    checkFederated(issued, this.context.settings)
    return issued
  }
}
