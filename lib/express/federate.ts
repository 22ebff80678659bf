import { clientOf, type Peer } from '../iam/call-context'
import type { FederatedToken } from '../core/sign-in'
import { ScopedTokenError } from '../model/errors'
import type { State } from './state'

const failures = new WeakSet<ScopedTokenError>()

/** @internal Traces a failure, and marks it for the sign-in routers. */
export async function federate(state: State, input: unknown, peer?: Peer): Promise<FederatedToken> {
  try {
    return await state.signIn.federate(input, clientOf(peer))
  } catch (error) {
    const reported = state.authorizer.report(error)
    if (reported instanceof ScopedTokenError) failures.add(reported)
    throw reported
  }
}

/** @internal Such an error means that a sign-in failed, not that one is needed. */
export function isFromFederate(error: ScopedTokenError): boolean {
  return failures.has(error)
}
