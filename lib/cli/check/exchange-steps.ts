/** The steps `exchange` and `refusals`: one exchange that should succeed, and two that should be refused. */

import { randomBytes } from 'node:crypto'
import { isRescopeRefusal } from '../../iam/error-body'
import type { TokenFacts } from '../../iam/token-body'
import { hasReason, type Reason } from '../../model/errors'
import { domainOf, type Scope } from '../../model/scope'
import { INVALID_TOKEN, type Cloud } from './cloud'
import { nearMatches } from './near'
import { asProblem, Problem } from './report'
import { describe, describeRoles, scopeOf, type ListedScope } from './scope-list'

export interface Exchanged {
  scope: Scope
  domainId: string
  token: string
}

/** Returns the configured scope. Without one, picks a listed scope, preferably in an allowed or the user's own domain. */
export function pickScope({ setup }: Cloud, scopes: ListedScope[], { user }: TokenFacts): Scope | undefined {
  const { allowedDomains } = setup
  const preferred = Array.isArray(allowedDomains) ? allowedDomains : [user.domain.id]
  const listed = scopes.find(({ domain }) => preferred.includes(domain.id)) ?? scopes[0]
  return setup.scope ?? (listed && scopeOf(listed))
}

export async function exchange(
  cloud: Cloud,
  token: string,
  scope: Scope,
  scopes: ListedScope[],
): Promise<Exchanged> {
  const granted = await cloud.exchange(token, scope).catch(async (error: unknown) => {
    throw await explain(asProblem(error), cloud, token, scope, scopes)
  })
  const domainId = domainOf(granted.user.scope).id
  const { allowedDomains } = cloud.setup
  if (Array.isArray(allowedDomains) && !allowedDomains.includes(domainId))
    throw new Problem(
      'domain_not_allowed',
      `The scope's domain is not in allowedDomains. Its id is ${domainId}.`,
      'Add that id to --allowed-domains, or choose another scope.',
    )
  cloud.report.note(`Roles on ${JSON.stringify(scope)}: ${describeRoles(granted.user.roles)}`)
  return { scope, domainId, token: granted.token }
}

async function explain(
  { code, lines }: Problem,
  cloud: Cloud,
  token: string,
  scope: Scope,
  scopes: ListedScope[],
): Promise<Problem> {
  if (code === 'invalid_scope') return new Problem(code, ...lines)
  const reply = await cloud.replyToExchange(token, scope)
  const { status, quote } = reply
  if (quote.includes('MFA')) {
    const advice = 'Sign in with every method that the rules name, or have the rules changed.'
    return new Problem('mfa_required', "The user's MFA rules forbid the exchange.", quote, advice)
  }
  if (status === 500) {
    const advice = 'Keystone fails like this if a group in the token was deleted. Try a new token.'
    return new Problem(code, 'The IAM fails on this exchange.', quote, advice)
  }
  if (code !== 'scope_denied' || status < 400 || isRescopeRefusal(reply))
    return new Problem(code, ...lines, quote)

  const [kind, ref] = 'project' in scope ? ['project', scope.project] : ['domain', scope.domain]
  const [field, wanted] = 'id' in ref ? (['id', ref.id] as const) : (['name', ref.name] as const)
  const ofKind = scopes.filter((listed) => listed.kind === kind)
  const near = new Set([
    ...nearMatches(wanted, ofKind, (listed) => listed[field]),
    // The user may have set a name where an id belongs, or the reverse.
    ...ofKind.filter(({ id, name }) => wanted === id || wanted === name),
  ])
  return new Problem(
    code,
    `The user has no role on ${JSON.stringify(scope)}, or it does not exist.`,
    quote,
    ...[...near].map((listed) => `Did you mean the ${describe(listed)}?`),
    'Correct OS_PROJECT_* or OS_DOMAIN_*, or the same in clouds.yaml, or have a role granted.',
    ...(status === 403 ? ['Keystone also responds with 403 when the identity provider is disabled.'] : []),
  )
}

/**
 * Checks that the library can tell a missing role (403) from an invalid token (401) on this cloud. The status
 * of the exchange alone does not distinguish them on every IAM.
 */
export async function checkRefusals(
  cloud: Cloud,
  token: string,
  { user }: TokenFacts,
  granted: Scope,
): Promise<void> {
  const outcomeOf = (as: string, scope: Scope): Promise<string> =>
    cloud.exchange(as, scope).then(
      () => 'admitted',
      (error: unknown) => {
        // An outage must not be reported as a misread refusal.
        if (hasReason(error, 'iam_unavailable')) throw error
        return asProblem(error).code
      },
    )
  const expect = async (
    what: string,
    as: string,
    scope: Scope,
    outcome: string,
    wanted: Reason,
  ): Promise<void> => {
    if (outcome === wanted) return
    const { quote } = await cloud.replyToExchange(as, scope)
    const advice = 'Please report this as a bug, with the output of check --json.'
    throw new Problem('refusals_confused', `${what} should be ${wanted}, but is ${outcome}.`, quote, advice)
  }

  // Most users have no role on their own domain. If this one has, use a project that does not exist.
  let foreign: Scope = { domain: { id: user.domain.id } }
  let outcome = await outcomeOf(token, foreign)
  if (outcome === 'admitted') {
    foreign = { project: { id: randomBytes(16).toString('hex') } }
    outcome = await outcomeOf(token, foreign)
  }
  await expect('A missing role', token, foreign, outcome, 'scope_denied')
  await expect(
    'A bad token',
    INVALID_TOKEN,
    granted,
    await outcomeOf(INVALID_TOKEN, granted),
    'invalid_token',
  )
  cloud.report.note('A missing role gets 403, and an invalid token gets 401.')
}
