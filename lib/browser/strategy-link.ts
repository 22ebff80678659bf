import type { Request } from 'express'
import type { FederatedToken } from '../core/sign-in'
import { federate } from '../express/federate'
import type { Responder } from '../express/refuse'
import { STATE } from '../express/state'
import { ScopedTokenStrategy } from '../express/strategy'
import { clientOf } from '../iam/call-context'
import type { IssuerClient } from '../id-tokens/verifier'
import { rethrowCopy, type ScopedTokenError } from '../model/errors'
import { hashesOf } from '../model/token-hashes'
import type { EventUser } from '../model/user'
import { readToken } from '../model/token'
import { invalidOption } from '../util/checks'

/** All that the routers use of a strategy. No other file in this folder touches the strategy's state. */
export interface StrategyLink extends Responder {
  baseUrl: string
  allowInsecureHttp: boolean
  timeoutMs: number
  maxConcurrentCalls: number
  maxQueuedCalls: number
  /** One for each entry of `idTokens`. */
  issuers: readonly IssuerClient[]
  failWithError: boolean
  /** Checks a token that a browser brought back from WebSSO. */
  confirm(req: Request, token: unknown, identityProvider: string): Promise<FederatedToken>
  /** Federates the ID token of a login. A failure is reported as a `verdict` event. */
  federate(req: Request, idToken: string): Promise<FederatedToken>
  /** Federates the ID token of a renewal. It reports no failure, since the request that needs the token does. */
  federateAgain(req: Request, idToken: string): Promise<FederatedToken>
  /** Denies a token, and revokes it and its scoped tokens at the IAM. */
  revoke(req: Request, token: string): Promise<void>
  /** Denies an ID token, and the tokens that the app holds for it. It revokes nothing at the IAM. */
  deny(req: Request, token: string): Promise<void>
  /** Whether the cache has an unexpired scoped token for this token, in this process or in Redis. */
  isCached(token: string): Promise<boolean>
  /** The strategy's `close` calls `finish`, and waits for it. */
  beforeClose(finish: () => Promise<void> | void): void
  reportRefusal(error: ScopedTokenError): void
  reportSignIn(user: EventUser | undefined): void
}

export function linkTo(strategy: unknown, caller: string): StrategyLink {
  if (!(strategy instanceof ScopedTokenStrategy))
    throw invalidOption(`the first argument of ${caller}`, 'a ScopedTokenStrategy')
  const state = strategy[STATE]
  const { baseUrl, allowInsecureHttp, timeoutMs, maxConcurrentCalls, maxQueuedCalls } = state.settings
  return {
    baseUrl,
    allowInsecureHttp,
    timeoutMs,
    maxConcurrentCalls,
    maxQueuedCalls,
    issuers: state.verifier.clients,
    failWithError: state.failWithError,
    onRefusal: state.authorizer.responder.onRefusal,
    confirm: (req, token, identityProvider) =>
      state.signIn.confirm(token, identityProvider, clientOf(req)).catch(rethrowCopy),
    federate: (req, idToken) => federate(state, { idToken }, req),
    federateAgain: (req, idToken) => state.signIn.federate({ idToken }, clientOf(req)).catch(rethrowCopy),
    revoke: async (req, token) => state.logout.revoke(readToken(token), clientOf(req)).catch(rethrowCopy),
    deny: (req, token) => state.logout.deny(token, clientOf(req)).catch(rethrowCopy),
    isCached: async (token) => {
      for await (const { value } of state.cache.entriesOf(hashesOf(token).decoded))
        if (value.expiresAt > Date.now()) return true
      return false
    },
    beforeClose: (finish) => void state.beforeClose.add(finish),
    reportRefusal: (error) => state.monitor.refused(error),
    reportSignIn: (user) => state.monitor.signIn(user),
  }
}
