import { isThenable } from '../core/checks'
import type { ScopedUser } from '../core/user'
import { asError } from './refuse'

/**
 * Maps the normalized user to the app's own, or refuses with `false`. A function that declares `done` must
 * call it; any other returns the user or a promise of it. `true` keeps the normalized user.
 */
export type VerifyFunction = (user: ScopedUser, done: (error: unknown, user?: unknown) => void) => unknown

/** @internal Resolves to the app's user, or to something falsy for a refusal. */
export async function runVerify(verify: VerifyFunction, user: ScopedUser): Promise<unknown> {
  const result = await new Promise<unknown>((resolve, reject) => {
    const fail = (error: unknown): void => reject(asError(error))
    const returned = verify(user, (error, mapped) => (error ? fail(error) : resolve(mapped)))
    // What a callback-style function returns, a timer or a query perhaps, is no user.
    const settle = verify.length >= 2 ? undefined : resolve
    if (isThenable(returned)) returned.then(settle, fail)
    else settle?.(returned)
  })
  return result === true ? user : result
}
