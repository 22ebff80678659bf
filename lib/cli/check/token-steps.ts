/** The steps about a token of the IAM itself. */

import { isIamRefusal } from '../../iam/error-body'
import { parseTokenBody, type TokenFacts } from '../../iam/token-body'
import { isoTime } from '../../model/time'
import type { Cloud, Reply } from './cloud'
import { firstOf, Problem } from './report'

export async function validate(cloud: Cloud, token: string): Promise<TokenFacts> {
  const { report } = cloud
  const reply = await cloud.askAboutItself('validate', token)
  if (isIamRefusal(reply)) throw await whyRefused(cloud, token, reply)
  if (reply.status !== 200)
    throw new Problem('cannot_validate', 'The token could not be validated.', reply.quote)

  const facts = parseTokenBody(reply.body)
  const { user, scope, delegated } = facts
  const federated = user.identity_provider !== null
  Object.assign(report.facts, { federated, delegated, scoped: scope !== null, groups: user.groups.length })
  report.section('User', [
    `${labelOf(user)}, of the domain ${labelOf(user.domain)}`,
    `Identity provider: ${user.identity_provider ?? 'none'}, protocol: ${user.protocol ?? 'none'}`,
    user.groups.length > 0 ? 'Groups:' : 'Groups: none',
    ...firstOf(user.groups.map(labelOf)).map((line) => `  ${line}`),
  ])
  report.say(`The token validates itself, and lasts until ${isoTime(facts.expiresAt)}.`)
  if (!federated) report.say('Its user is not federated, so an app admits it only with allowLocalUsers.')
  return facts
}

/** A token that can still list its scopes is good, and the IAM only keeps it from validating itself. */
async function whyRefused({ strategy }: Cloud, token: string, { quote }: Reply): Promise<Problem> {
  if (!(await strategy.listScopes(token).catch(() => undefined))) {
    const advice = 'Get a new one from this same cloud, and copy all of it.'
    return new Problem('invalid_token', 'The token is unknown, expired or revoked.', quote, advice)
  }
  return new Problem(
    'cannot_validate',
    'The token is good, but may not validate itself. An app would take a missing role for a bad token.',
    quote,
    "The IAM's policy identity:validate_token must admit a token's owner.",
  )
}

export function labelOf({ id, name }: { id: string; name: string | null }): string {
  return name === null ? id : `${name} (${id})`
}

/** Asks the IAM directly: the strategy would refuse the token afterwards, whatever the IAM did. */
export async function logOut(cloud: Cloud, token: string, scopedToken: string | undefined): Promise<void> {
  const { report } = cloud
  const deletion = await cloud.askAboutItself('revoke', token)
  const afterwards = await cloud.askAboutItself('validate', token)
  if (afterwards.status === 200) {
    report.facts.revokes = false
    throw new Problem(
      'not_revoked',
      'The IAM did not revoke the token: it still validates.',
      deletion.quote,
      'After a logout from your app, a token may work at the cloud until it expires.',
    )
  }
  if (!isIamRefusal(afterwards))
    throw new Problem('cannot_validate', 'It is not known whether the token still works.', afterwards.quote)
  report.facts.revokes = true
  report.say('The IAM revoked the token: it no longer validates.')
  if (scopedToken === undefined) return
  const child = await cloud.askAboutItself('validate', scopedToken)
  if (child.status !== 200 && !isIamRefusal(child)) return
  report.facts.revokesScopedTokens = child.status !== 200
  report.say(`A scoped token that came from it ${child.status === 200 ? 'still works' : 'ended with it'}.`)
}
