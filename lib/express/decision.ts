/** The record of what the strategies decided for a request. Audit, guards, `answerRefusals` and `watch` read it. */

import type { AuthInfo } from '../core/auth-info'
import type { ScopedTokenError } from '../model/errors'
import type { Fields } from '../util/checks'
import type { Responder } from './refuse'

const DECISION = Symbol('decision')

/** @internal Who asked for a decision. Only Passport lets another strategy overrule a refusal. */
export type Caller = 'requireScope' | 'passport' | 'authorize'

/** @internal What one strategy decided. It has no token that printing the request could show. */
export class Decision {
  /** The admission of the last middleware that admitted the request, or else of the first call of `authorize`. */
  authInfo: AuthInfo | undefined
  /** Where `authInfo` comes from. It is `'several'` if `authorize` has since admitted the request to another scope. */
  admittedBy: Caller | 'several' | undefined
  /** The latest refusal, with `req.user` and `req.authInfo` as they were at that time. */
  refusal: { error: ScopedTokenError; caller: Caller; user: unknown; authInfo: unknown } | undefined

  constructor(
    /** Undefined after `mockAuth`. */
    readonly strategy: Responder | undefined,
    /** The decision of the strategy that handled the request before this one. */
    readonly earlier: Decision | undefined,
  ) {}
}

interface Decided {
  [DECISION]?: Decision
}

/** @internal Returns the strategy's record for the request, and creates it if there is none. */
export function decisionFor(req: object, strategy: Responder | undefined): Decision {
  const latest = (req as Decided)[DECISION]
  const known = latest && decisionsOf(req).find((it) => it.strategy === strategy)
  return known ?? ((req as Decided)[DECISION] = new Decision(strategy, latest))
}

/** @internal Returns one decision for each strategy that has handled the request, the last strategy's first. */
export function decisionsOf(req: object): Decision[] {
  const decisions = []
  for (let it = (req as Decided)[DECISION]; it; it = it.earlier) decisions.push(it)
  return decisions
}

/** @internal Returns the decision that admitted the request, or else the last one. */
export function mainDecisionOf(req: object): Decision | undefined {
  const decisions = decisionsOf(req)
  return decisions.find((it) => it.authInfo) ?? decisions[0]
}

/** @internal Returns the refusals that still stand. A strategy that admits the request later changes `req`. */
export function refusalsOf(req: object): (NonNullable<Decision['refusal']> & Pick<Decision, 'strategy'>)[] {
  const { user, authInfo } = req as Fields
  return decisionsOf(req).flatMap(({ refusal, strategy }) =>
    refusal && refusal.user === user && refusal.authInfo === authInfo ? { ...refusal, strategy } : [],
  )
}
