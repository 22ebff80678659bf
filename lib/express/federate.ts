import { clientOf, type Peer } from '../iam/call-context'
import type { FederatedToken } from '../core/sign-in'
import { retryAfterOf, ScopedTokenError } from '../model/errors'
import type { State } from './state'

class FederateError extends ScopedTokenError {}

/** @internal Runs `federate`. A failure is reported as a `verdict` event. */
export async function federate(state: State, input: unknown, peer?: Peer): Promise<FederatedToken> {
  try {
    return await state.signIn.federate(input, clientOf(peer))
  } catch (error) {
    const reported = state.authorizer.report(error)
    if (!(reported instanceof ScopedTokenError)) throw reported
    throw new FederateError(reported.code, reported, retryAfterOf(reported))
  }
}

/** @internal A 401 from `federate` means that a sign-in has failed, so the routers must not start another. */
export function isFromFederate(error: ScopedTokenError): boolean {
  return error instanceof FederateError
}
