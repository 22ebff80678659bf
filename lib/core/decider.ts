import type { Trade, Verdict } from '../cache/holding'
import type { Loaded, Lookup } from '../cache/loader'
import { isoTime } from '../iam/time'
import type { Demand } from './admission'
import type { Context } from './context'
import { invalidToken } from './errors'
import { digest } from './token'
import type { Trades } from './trades'
import { askForVerdict } from './verdict'

/** A demand with what the cache needs to know of it. For a fixed scope it is made once, with the route. */
export interface Question extends Demand {
  hash: string
  maxAgeMs: number
}

export function toQuestion(demand: Demand, maxAgeMs: number): Question {
  const { scope, allowDelegated } = demand
  return { scope, allowDelegated, hash: digest(JSON.stringify([scope, allowDelegated])), maxAgeMs }
}

/** Reaches the verdict on a token and a scope. Every way into the library ends up here. */
export class Decider {
  constructor(
    private readonly context: Context,
    private readonly trades: Trades,
  ) {}

  /** A cached verdict comes back at once, without a promise. */
  decide(token: string, question: Question): Loaded<Verdict> | Promise<Loaded<Verdict>> {
    const tokenHash = digest(token)
    const trade = this.trades.peek(token, tokenHash)
    const value = this.context.loader.peek(this.#lookup(trade ?? { token, tokenHash }, question))
    return value ? { value: within(trade, value), source: 'cache' } : this.#load(token, tokenHash, question)
  }

  async #load(token: string, tokenHash: string, question: Question): Promise<Loaded<Verdict>> {
    const deadline = this.context.deadline()
    const trade = this.trades.isIdToken(token)
      ? await this.trades.load(token, tokenHash, deadline)
      : undefined
    const { value, source } = await this.context.loader.load(
      this.#lookup(trade ?? { token, tokenHash }, question),
      deadline,
    )
    const verdict = within(trade, value)
    if (verdict.validUntil <= Date.now()) throw invalidToken('The token has expired')
    return { value: verdict, source }
  }

  #lookup({ token, tokenHash }: { token: string; tokenHash: string }, question: Question): Lookup<Verdict> {
    const key = tokenHash + question.hash
    return {
      key,
      tokenHash,
      lifetime: this.context.settings.lifetime,
      maxAgeMs: question.maxAgeMs,
      ask: (deadline) => askForVerdict(this.context, { token, key, demand: question }, deadline),
    }
  }
}

/** A user who came with an ID token does not outlast it. */
function within(trade: Trade | undefined, verdict: Verdict): Verdict {
  if (!trade || trade.validUntil >= verdict.validUntil) return verdict
  const { validUntil } = trade
  return { ...verdict, validUntil, user: { ...verdict.user, expires_at: isoTime(validUntil) } }
}
