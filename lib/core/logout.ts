import type { Held, Trade } from '../cache/holding'
import type { Context } from './context'
import type { Deadline } from '../model/deadline'
import { hasReason } from '../model/errors'
import { digest, familyOf } from '../model/token'
import type { Trades } from './trades'
import { userTag } from './verdict'

/**
 * One logout. The order matters: the unscoped tokens die first, and then the notice goes out, so that an
 * exchange which the notice sends back to the IAM is refused there. A failed step does not stop the others.
 */
export class Logout {
  readonly #deadline: Deadline
  readonly #tags = new Set<string>()
  readonly #failures: unknown[] = []

  constructor(
    private readonly context: Context,
    private readonly trades: Trades,
  ) {
    this.#deadline = context.deadline()
  }

  async run(token: string): Promise<void> {
    const { iam, vault } = this.context
    const isIdToken = this.trades.isIdToken(token)
    const trades = isIdToken ? await this.#banIdToken(token) : await this.#tradesOf(familyOf(token))
    const roots = new Set(isIdToken ? trades.map((trade) => trade.token) : [token])
    const families = [...roots].map(familyOf)
    await this.#each(roots, (root) => this.#revokeRoot(root))

    // The owner of a token that is dead already is known only from what we hold.
    const before = await this.#held(families)
    for (const { value, live } of before)
      if (live && value.kind === 'verdict') this.#tags.add(userTag(value.user.id))
    const banned = trades.map((trade) => trade.idToken)
    const tags = [...this.#tags, ...families, ...banned.map((idToken) => idToken.family)]
    if (tags.length > 0) await vault.announce({ tags, loggedOut: families, banned })

    const held = [...before, ...(await this.#held(families))]
    const scoped = new Set(held.map(({ value }) => value.token).filter((it) => !roots.has(it)))
    await this.#each(scoped, (it) => iam.revoke(it, this.#deadline))
    if (this.#failures.length > 0) throw this.#failures[0]
  }

  /** The ban comes first, so that no trade can begin or finish unseen. */
  async #banIdToken(token: string): Promise<Trade[]> {
    const [known] = await this.#tradesOf(digest(token))
    const idToken =
      known?.idToken ??
      (await this.trades.verify(token, this.#deadline).then(
        ({ ref }) => ref,
        (error: unknown) => {
          if (!hasReason(error, 'invalid_token')) throw error
        },
      ))
    if (!idToken) return []
    await this.context.vault.announce({
      tags: [idToken.family],
      loggedOut: [idToken.family],
      banned: [idToken],
    })
    return this.#tradesOf(idToken.family)
  }

  async #revokeRoot(token: string): Promise<void> {
    const owner = await this.context.iam.validate(token, this.#deadline)
    if (owner) this.#tags.add(userTag(owner.user.id))
    await this.context.iam.revoke(token, this.#deadline)
  }

  async #tradesOf(family: string): Promise<Trade[]> {
    return (await this.#held([family])).map(({ value }) => value).filter((value) => value.kind === 'trade')
  }

  async #held(families: string[]): Promise<{ value: Held; live: boolean }[]> {
    return (await Promise.all(families.map((family) => this.context.vault.held(family)))).flat()
  }

  async #each(tokens: Set<string>, step: (token: string) => Promise<void>): Promise<void> {
    await Promise.all(
      [...tokens].map((token) => step(token).catch((error: unknown) => this.#failures.push(error))),
    )
  }
}
