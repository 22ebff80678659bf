import type { Verdict } from '../cache/holding'
import { rejectedToken, type IssuedToken } from '../iam/client'
import { isoTime } from '../iam/time'
import { admit, scopeDenied, type Demand } from './admission'
import type { Context } from './context'
import type { Deadline } from './deadline'
import { isRefusal } from './errors'
import type { Scope } from './scope'
import { familyOf } from './token'
import { copyUser } from './user'

/** The tag that ends all of a user's verdicts. */
export function userTag(userId: string): string {
  return `user:${userId}`
}

/** Asks the IAM about one token and one demand. A refusal also ends what is cached for them. */
export async function askForVerdict(
  context: Context,
  question: { token: string; key: string; demand: Demand },
  deadline: Deadline,
): Promise<Verdict> {
  const { token, key, demand } = question
  const family = familyOf(token)
  const facts =
    demand.scope === 'from-token'
      ? await validate(context, token, deadline)
      : await exchange(context, token, key, demand.scope, deadline)
  try {
    const scope = admit(facts, demand, context.settings)
    return {
      kind: 'verdict',
      token: facts.token,
      issuedToUs: demand.scope !== 'from-token',
      expiresAt: facts.expiresAt,
      validUntil: facts.expiresAt,
      families: [family],
      tags: [family, key, userTag(facts.user.id)],
      // V8 gives the result of a spread a hidden class of its own; the copy shares one, which is smaller and faster.
      user: copyUser({ ...facts.user, roles: facts.roles, scope, expires_at: isoTime(facts.expiresAt) }),
      methods: facts.methods,
      issuedAt: facts.issuedAt,
      passwordExpiresAt: facts.passwordExpiresAt,
      catalog: context.settings.catalog ? facts.catalog : null,
    }
  } catch (error) {
    if (isRefusal(error)) await context.vault.withdraw(family, key)
    throw error
  }
}

async function exchange(
  context: Context,
  token: string,
  key: string,
  scope: Scope,
  deadline: Deadline,
): Promise<IssuedToken> {
  const issued = await context.iam.exchange(token, scope, deadline)
  if (issued) return issued

  const family = familyOf(token)
  // At once: the second call may hang, and no stale verdict may follow a refusal.
  await context.vault.withdraw(family, key)
  const owner = await context.iam.validate(token, deadline).catch(async (error: unknown) => {
    await context.vault.withdraw(family, family)
    throw error
  })
  if (owner) throw scopeDenied(owner.user, 'you have no role on it, or it does not exist')
  return reject(context, token)
}

async function validate(context: Context, token: string, deadline: Deadline): Promise<IssuedToken> {
  const facts = await context.iam.validate(token, deadline)
  return facts ? { ...facts, token } : reject(context, token)
}

async function reject(context: Context, token: string): Promise<never> {
  const family = familyOf(token)
  await context.vault.withdraw(family, family)
  throw rejectedToken()
}
