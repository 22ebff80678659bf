import type { Trade, Verdict } from '../cache/holding'
import type { Lookup } from '../cache/loader'
import type { Demand } from './admission'
import type { Context } from './context'
import { invalidToken } from '../model/errors'
import type { Source } from '../model/monitor'
import { digest } from '../model/token'
import type { Trades } from './trades'
import { askForVerdict } from './verdict'

/** A demand with what the cache needs to know of it. For a fixed scope it is made once, with the route. */
export interface Question extends Demand {
  hash: string
  maxAgeMs: number
}

/** An admission, and where it came from. */
export interface Decision {
  verdict: Verdict
  source: Source
  expires_at: string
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
  decide(token: string, question: Question): Decision | Promise<Decision> {
    const tokenHash = digest(token)
    const trade = this.trades.peek(token, tokenHash)
    const value = this.context.loader.peek(this.#lookup(trade ?? { token, tokenHash }, question))
    return value ? decision(value, 'cache', trade) : this.#load(token, tokenHash, question)
  }

  async #load(token: string, tokenHash: string, question: Question): Promise<Decision> {
    const deadline = this.context.deadline()
    const trade = this.trades.isIdToken(token)
      ? await this.trades.load(token, tokenHash, deadline)
      : undefined
    const { value, source } = await this.context.loader.load(
      this.#lookup(trade ?? { token, tokenHash }, question),
      deadline,
    )
    if (trade && trade.validUntil <= Date.now()) throw invalidToken('The ID token has expired')
    return decision(value, source, trade)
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
function decision(verdict: Verdict, source: Source, trade: Trade | undefined): Decision {
  const isCutShort = trade !== undefined && trade.validUntil < verdict.validUntil
  return { verdict, source, expires_at: isCutShort ? trade.validUntilIso : verdict.user.expires_at }
}
