import type { Verdict } from '../cache/holding'
import { rejectedToken, type IssuedToken } from '../iam/client'
import { isoTime } from '../model/time'
import { admit, scopeDenied, type Demand } from './admission'
import type { Context } from './context'
import type { Deadline } from '../model/deadline'
import { isRefusal } from '../model/errors'
import type { Scope } from '../model/scope'
import { familyOf } from '../model/token'
import { copyUser } from '../model/user'

/** The tag that ends all of a user's verdicts. */
export function userTag(userId: string): string {
  return `user:${userId}`
}

/** Asks the IAM about one token and one demand. A refusal also ends what is cached for them. */
export async function askForVerdict(
  context: Context,
  { token, key, demand }: { token: string; key: string; demand: Demand },
  deadline: Deadline,
): Promise<Verdict> {
  const { iam, vault, settings } = context
  const family = familyOf(token)
  // With the rules, so that a stricter app on the same store does not end this app's verdicts.
  const tag = context.rules + key

  async function validate(): Promise<IssuedToken> {
    const facts = await iam.validate(token, deadline)
    if (!facts) throw rejectedToken()
    return { ...facts, token }
  }

  async function exchange(scope: Scope): Promise<IssuedToken> {
    const issued = await iam.exchange(token, scope, deadline)
    if (issued) return issued
    // At once: the second call may hang, and no stale verdict may follow a refusal.
    await vault.withdraw(family, tag)
    const owner = await validate().catch(async (error: unknown) => {
      // The refusal may have been of the token itself.
      if (!isRefusal(error)) await vault.withdraw(family, family)
      throw error
    })
    throw scopeDenied(owner.user, 'you have no role on it, or it does not exist')
  }

  try {
    const facts = await (demand.scope === 'from-token' ? validate() : exchange(demand.scope))
    const scope = admit(facts, demand, settings)
    return {
      kind: 'verdict',
      token: facts.token,
      issuedToUs: demand.scope !== 'from-token',
      expiresAt: facts.expiresAt,
      validUntil: facts.expiresAt,
      families: [family],
      tags: [family, tag, userTag(facts.user.id)],
      // V8 gives the result of a spread a hidden class of its own; the copy shares one, which is smaller and faster.
      user: copyUser({ ...facts.user, roles: facts.roles, scope, expires_at: isoTime(facts.expiresAt) }),
      methods: facts.methods,
      issuedAt: facts.issuedAt,
      passwordExpiresAt: facts.passwordExpiresAt,
      catalog: settings.catalog ? facts.catalog : null,
    }
  } catch (error) {
    if (isRefusal(error)) await vault.withdraw(family, error.code === 'invalid_token' ? family : tag)
    throw error
  }
}
