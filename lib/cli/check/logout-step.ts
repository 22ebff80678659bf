/** The step that revokes. It asks the IAM directly: `revoke` bans a token in the app, whatever the IAM does. */

import { isNoSuchCall } from '../../iam/client'
import { isIamRefusal, outageIn } from '../../iam/error-body'
import type { Cloud, Reply } from './cloud'
import { Problem } from './report'

/** `token` is undefined if no step found a good one. */
export async function logOut(
  cloud: Cloud,
  token: string | undefined,
  scopedToken: string | undefined,
): Promise<void> {
  const { report, setup } = cloud
  if (token === undefined)
    throw new Problem('not_tried', 'Nothing was revoked, since an earlier step failed.')
  await revoke(cloud, token, setup.issuer ? 'the unscoped token' : 'the token', 'revokes')
  if (setup.issuer) report.say('The ID token itself cannot be revoked: the IAM trades it until it expires.')
  if (scopedToken === undefined) return

  report.facts.revokesScopedTokens = !(await stillWorks(cloud, scopedToken))
  if (report.facts.revokesScopedTokens) {
    report.say('A scoped token that came from it ended with it.')
    return
  }
  report.say('A scoped token that came from it still works, so an app revokes each one that it holds.')
  await revoke(cloud, scopedToken, 'the scoped token', 'revokesScopedTokensSingly')
}

async function revoke(cloud: Cloud, token: string, label: string, fact: string): Promise<void> {
  const { report } = cloud
  const deletion = await cloud.askAboutItself('revoke', token)
  const isRevoked = !(await stillWorks(cloud, token))
  const finding = `The IAM did not revoke ${label}: it still validates.`
  if (!isRevoked && outageIn(deletion) && !isNoSuchCall(deletion))
    throw new Problem('iam_unavailable', finding, deletion.quote, 'It is failing or throttling. Try again.')
  report.facts[fact] = isRevoked
  if (isRevoked) {
    report.say(`The IAM revoked ${label}: it no longer validates.`)
    return
  }
  throw new Problem(
    'not_revoked',
    finding,
    deletion.quote,
    'After a logout your app refuses the token, but the cloud may take it until it expires.',
    whatAnAppSees(deletion),
  )
}

async function stillWorks(cloud: Cloud, token: string): Promise<boolean> {
  const reply = await cloud.askAboutItself('validate', token)
  if (reply.status === 200 || isIamRefusal(reply)) return reply.status === 200
  throw new Problem('cannot_validate', 'It is not known whether the token still works.', reply.quote)
}

function whatAnAppSees(deletion: Reply): string {
  if (deletion.status === 204)
    return "The app takes the IAM's word, so its logout event says revokedAtIam: true all the same."
  const outcome = isNoSuchCall(deletion) ? 'resolves' : 'rejects'
  return `The app's revoke ${outcome}, and its logout event says revokedAtIam: false.`
}
