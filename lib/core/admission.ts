import type { TokenFacts } from '../iam/token-body'
import { invalidToken, ScopedTokenError, type Reason } from '../model/errors'
import type { EventUser } from '../model/events'
import { domainIdOf, isSameScope, type Scope } from '../model/scope'
import type { GrantedScope } from '../model/user'

/** The app's rules on who may come in at all. */
export interface AdmissionRules {
  allowedDomains: readonly string[] | 'any' | undefined
  allowLocalUsers: boolean
}

/** What a route asks for. */
export interface Demand {
  scope: Scope | 'from-token'
  allowDelegated: boolean
}

/** A refusal of someone whom the IAM knows. The user is for events, and stays off the public error. */
export class Denial extends ScopedTokenError {
  constructor(
    reason: Reason,
    message: string,
    readonly user: EventUser,
  ) {
    super(reason, message)
  }
}

/** Judges the IAM's answer, and gives the scope that it grants. */
export function admit(facts: TokenFacts, demand: Demand, rules: AdmissionRules): GrantedScope {
  const { scope, user } = facts
  checkToken(facts, demand.allowDelegated)
  if (demand.scope === 'from-token') {
    if (!scope)
      throw new Denial('scope_denied', 'Send a token that is scoped to a project or a domain.', user)
  } else if (!scope || !isSameScope(demand.scope, scope)) {
    throw scopeDenied(user)
  }
  if (!isAllowedDomain(domainIdOf(scope), rules))
    throw scopeDenied(user, 'its domain is not in allowedDomains')
  checkFederated(facts, rules)
  return scope
}

export function checkToken(facts: TokenFacts, allowDelegated: boolean): void {
  if (facts.expiresAt <= Date.now()) throw invalidToken('The token has expired')
  if (facts.delegated && !allowDelegated) {
    const message =
      'This route takes no application-credential, trust, OAuth, EC2 or agency token. Send your own.'
    throw new Denial('delegated_token', message, facts.user)
  }
  if (facts.hasAccessRules) {
    const message = 'This app cannot enforce access rules. Use an application credential that has none.'
    throw new Denial('delegated_token', message, facts.user)
  }
}

export function checkFederated({ user }: TokenFacts, rules: AdmissionRules): void {
  if (user.identity_provider !== null || rules.allowLocalUsers) return
  const message = 'This app admits federated users only. Sign in through your identity provider.'
  throw new Denial('not_federated', message, user)
}

export function isAllowedDomain(id: string, { allowedDomains }: AdmissionRules): boolean {
  return allowedDomains === undefined || allowedDomains === 'any' || allowedDomains.includes(id)
}

export function scopeDenied(user: EventUser, cause = 'the IAM granted another scope, or none'): Denial {
  const message = `You have no access to this project or domain: ${cause}. Pick another, or ask an administrator for a role on it.`
  return new Denial('scope_denied', message, user)
}
