/** The steps that exchange: once to be admitted, and twice to be refused. */

import { randomBytes } from 'node:crypto'
import type { TokenFacts } from '../../iam/token-body'
import { hasReason, type Reason } from '../../model/errors'
import { domainOf, type Scope } from '../../model/scope'
import { NO_TOKEN, type Cloud } from './cloud'
import { nearMatches } from './near'
import { asProblem, Problem } from './report'
import { describe, describeRoles, scopeOf, type Place } from './scope-list'

export interface Exchanged {
  scope: Scope
  domainId: string
  token: string
}

/** The configured scope, or else a listed one, at best of the user's own domain. */
export function pickScope({ setup }: Cloud, places: Place[], { user }: TokenFacts): Scope | undefined {
  const { allowedDomains } = setup
  const preferred = Array.isArray(allowedDomains) ? allowedDomains : [user.domain.id]
  const place = places.find(({ domain }) => preferred.includes(domain.id)) ?? places[0]
  return setup.scope ?? (place && scopeOf(place))
}

export async function exchange(
  cloud: Cloud,
  token: string,
  scope: Scope,
  places: Place[],
): Promise<Exchanged> {
  const granted = await cloud.exchange(token, scope).catch(async (error: unknown) => {
    throw await explain(asProblem(error), cloud, token, scope, places)
  })
  const domainId = domainOf(granted.user.scope).id
  const { allowedDomains } = cloud.setup
  if (Array.isArray(allowedDomains) && !allowedDomains.includes(domainId))
    throw new Problem(
      'domain_not_allowed',
      `The scope's domain is not in allowedDomains. Its id is ${domainId}.`,
    )
  cloud.report.say(`${JSON.stringify(scope)} gives: ${describeRoles(granted.user.roles)}`)
  return { scope, domainId, token: granted.token }
}

async function explain(
  { code, lines }: Problem,
  cloud: Cloud,
  token: string,
  scope: Scope,
  places: Place[],
): Promise<Problem> {
  if (code === 'invalid_scope') return new Problem(code, ...lines)
  const { status, quote } = await cloud.askToExchange(token, scope)
  if (quote.includes('MFA')) {
    const advice = 'Sign in with every method that the rules name, or have the rules changed.'
    return new Problem('mfa_required', "The user's MFA rules forbid the exchange.", quote, advice)
  }
  if (status === 500) {
    const advice = 'Keystone does so for good once a group in the token was deleted. Try a new token.'
    return new Problem(code, 'The IAM fails on this exchange.', quote, advice)
  }
  if (code !== 'scope_denied' || status < 400) return new Problem(code, ...lines, quote)

  const [kind, ref] = 'project' in scope ? ['project', scope.project] : ['domain', scope.domain]
  const [field, wanted] = 'id' in ref ? (['id', ref.id] as const) : (['name', ref.name] as const)
  const ofKind = places.filter((place) => place.kind === kind)
  const near = new Set([
    ...nearMatches(wanted, ofKind, (place) => place[field]),
    // A name where an id belongs, or the reverse.
    ...ofKind.filter(({ id, name }) => wanted === id || wanted === name),
  ])
  return new Problem(
    code,
    `The user has no role on ${JSON.stringify(scope)}, or it does not exist.`,
    quote,
    ...[...near].map((place) => `Did you mean the ${describe(place)}?`),
    'Correct OS_PROJECT_* or OS_DOMAIN_*, or the same in clouds.yaml, or have a role granted.',
    ...(status === 403 ? ['Keystone also says 403 when the identity provider is disabled.'] : []),
  )
}

/** An app answers the one with 403 and the other with 401, and no status of the IAM tells them apart. */
export async function tellRefusalsApart(
  cloud: Cloud,
  token: string,
  { user }: TokenFacts,
  granted: Scope,
): Promise<void> {
  const outcomeOf = (as: string, scope: Scope): Promise<string> =>
    cloud.exchange(as, scope).then(
      () => 'admitted',
      (error: unknown) => {
        // An outage says nothing about how refusals are read.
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
    const { quote } = await cloud.askToExchange(as, scope)
    const advice = 'Please report this as a bug, with the output of check --json.'
    throw new Problem('refusals_confused', `${what} should be ${wanted}, but is ${outcome}.`, quote, advice)
  }

  // Most users have no role on their own domain. For the others, a project that does not exist stands in.
  let foreign: Scope = { domain: { id: user.domain.id } }
  let outcome = await outcomeOf(token, foreign)
  if (outcome === 'admitted') {
    foreign = { project: { id: randomBytes(16).toString('hex') } }
    outcome = await outcomeOf(token, foreign)
  }
  await expect('A missing role', token, foreign, outcome, 'scope_denied')
  await expect('A bad token', NO_TOKEN, granted, await outcomeOf(NO_TOKEN, granted), 'invalid_token')
  cloud.report.say('A missing role (403) is told from a bad token (401).')
}
