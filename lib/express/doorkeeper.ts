import type { Request } from 'express'
import { Denial } from '../core/admission'
import { AuthInfo } from '../core/auth-info'
import { isThenable } from '../model/checks'
import type { Context } from '../core/context'
import type { Decider, Decision, Question } from '../core/decider'
import { copyOf, ScopedTokenError } from '../model/errors'
import { isAbsent, readToken } from '../model/token'
import type { Route } from './route'
import { runVerify, type VerifyFunction } from './verify'

/** `user` is the app's own when there is a `verify` function. */
export type Outcome = { user: unknown; authInfo: AuthInfo } | { error: unknown }

type Eventually<T> = T | PromiseLike<T>

/**
 * Takes a request to its outcome, for both `requireScope` and `passport.authenticate`. It never throws or
 * rejects, and makes no promise for a cached verdict unless one of the app's functions does.
 */
export class Doorkeeper {
  constructor(
    private readonly context: Context,
    private readonly decider: Decider,
    private readonly tokenFrom: (req: Request) => unknown,
    private readonly verify: VerifyFunction | undefined,
  ) {}

  /** Gives undefined when the route is optional and the request has no token. */
  check(req: Request, route: Route, optional: boolean): Eventually<Outcome | undefined> {
    return this.#guarded(undefined, () =>
      andThen(this.tokenFrom(req), (found) => {
        if (optional && isAbsent(found)) return undefined
        const token = readToken(found)
        return andThen(route(req), (question) => this.#judge(token, question, this.verify))
      }),
    )
  }

  /** Without a request there is no `verify`: the caller gets the normalized user. */
  checkToken(token: unknown, ask: () => Question): Eventually<Outcome> {
    return this.#guarded(undefined, () => this.#judge(readToken(token), ask(), undefined))
  }

  #judge(token: string, question: Question, verify: VerifyFunction | undefined): Eventually<Outcome> {
    return this.#guarded(question, () =>
      andThen(this.decider.decide(token, question), ({ verdict, source, expires_at }: Decision) => {
        const authInfo = new AuthInfo(verdict, expires_at, this.context.monitor)
        const normalized = AuthInfo.userOf(authInfo)
        const mapped = verify ? runVerify(verify, normalized, this.context.settings.timeoutMs) : normalized
        return andThen(mapped, (user: unknown) => {
          if (!user)
            throw new Denial('forbidden', 'This app does not admit you. Ask its administrator.', verdict.user)
          this.context.monitor.allowed(verdict.user, question.scope, source)
          return { user, authInfo }
        })
      }),
    )
  }

  #guarded<T>(question: Question | undefined, step: () => Eventually<T>): Eventually<T | Outcome> {
    try {
      const result = step()
      return isThenable(result)
        ? result.then(undefined, (error: unknown) => this.#failure(error, question))
        : result
    } catch (error) {
      return this.#failure(error, question)
    }
  }

  #failure(error: unknown, question: Question | undefined): Outcome {
    if (!(error instanceof ScopedTokenError)) return { error }
    this.context.monitor.refused(
      error,
      error instanceof Denial ? error.user : undefined,
      question?.scope ?? null,
    )
    return { error: copyOf(error) }
  }
}

function andThen<T, U>(value: Eventually<T>, step: (value: T) => Eventually<U>): Eventually<U> {
  return isThenable(value) ? Promise.resolve(value).then(step) : step(value)
}
