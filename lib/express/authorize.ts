import type { IncomingMessage } from 'node:http'
import type { Request } from 'express'
import { AuthInfo } from '../core/auth-info'
import type { Admission } from '../core/authenticate'
import type { Core } from '../core/core'
import { rethrowAsServiceRefusal } from '../core/service-tokens'
import type { Peer } from '../iam/call-context'
import { allowsRequest } from '../model/access-rules'
import { copyOf, hasReason, ScopedTokenError, UserRefusal } from '../model/errors'
import type { ScopeRequest } from '../model/scope-request'
import { isAbsent, MISSING_TOKEN, readToken } from '../model/token'
import { isThenable } from '../util/checks'
import { decisionFor, type Caller, type Decision } from './decision'
import { asError, type Responder } from './refuse'
import { makeCheapToExtend } from './request-shape'
import type { Route } from './route'
import { needsNewToken } from './token-sources'
import type { Verify } from './verify'

/**
 * `user` is the app's own object if there is a `verify` function. Other requests may share `error`, so pass it
 * through `copyOf` before the app sees it.
 */
export type Outcome = { user: unknown; authInfo: AuthInfo } | { error: unknown }

const MISSING_USER_TOKEN = new ScopedTokenError(
  'missing_token',
  "The request has a service token but no user token. Send the user's token too, by default in X-Auth-Token.",
)

export type Eventually<T> = T | PromiseLike<T>

/**
 * Decides on an HTTP request, for `requireScope`, `passport.authenticate`, `authorize` and `watch`. It reads the
 * tokens and the route's scope, has the authenticator admit them, and then applies the access rules and `verify`.
 */
export class Authorizer {
  constructor(
    private readonly core: Pick<Core, 'authenticator' | 'monitor' | 'settings'>,
    private readonly tokenFrom: (req: Request) => unknown,
    private readonly verify: Verify | undefined,
    /** Stands for the strategy in a request's record. It leads to no token, since an app may print a request. */
    readonly responder: Responder,
  ) {}

  /**
   * Decides, sends the `verdict` event and records the decision. It never throws or rejects. The result is undefined
   * if the route is optional and the request has no token. A cache hit returns synchronously, unless it has to wait
   * for `verify`, a service token, the Redis log or a promise from the app.
   */
  authorize(req: Request, route: Route, caller: Caller, optional = false): Eventually<Outcome | undefined> {
    makeCheapToExtend(req)
    const decision = decisionFor(req, this.responder)
    let request: ScopeRequest | undefined
    try {
      const outcome = andThen(this.tokenFrom(req), (found): Eventually<Outcome | undefined> => {
        if (isAbsent(found)) {
          if (!isAbsent(this.#serviceTokenOf(req))) return this.#refused(MISSING_USER_TOKEN, req, caller)
          return optional ? undefined : this.#refused(MISSING_TOKEN, req, caller)
        }
        const token = readToken(found)
        return andThen(route(req), (asked) => {
          request = asked
          return andThen(this.#admitOrRenew(token, asked, req), (admission) => {
            const authInfo = new AuthInfo(admission, this.core.monitor)
            return andThen(this.#userFor(admission, authInfo, req), (user) => {
              this.#allowed(admission, authInfo, decision, caller)
              return { user, authInfo }
            })
          })
        })
      })
      return isThenable(outcome)
        ? outcome.then(undefined, (error: unknown) => this.#refused(error, req, caller, request))
        : outcome
    } catch (error) {
      return this.#refused(error, req, caller, request)
    }
  }

  /** Makes the same checks as `authorize`, without an event or a record. Rejects if the request is not admitted. */
  async checkSilently(req: Request, token: string | undefined, request: ScopeRequest): Promise<Admission> {
    const admission = await this.#admit(readToken(token), request, req)
    await this.#userFor(admission, new AuthInfo(admission, this.core.monitor), req)
    return admission
  }

  /** Returns a promise only if a token source does, or if it throws. */
  tokenOf(req: Request): Eventually<string | undefined> {
    try {
      return andThen(this.tokenFrom(req), (found) => (isAbsent(found) ? undefined : readToken(found)))
    } catch (error) {
      return Promise.reject(asError(error))
    }
  }

  /** Counts a failure of `exchange`, `refresh` or `federate`, and sends its event. Returns the error for the app. */
  report(error: unknown, request?: ScopeRequest): unknown {
    if (error instanceof ScopedTokenError) this.core.monitor.refused(error, request?.scope)
    return copyOf(error)
  }

  #allowed(
    { scoped, request, source }: Admission,
    authInfo: AuthInfo,
    decision: Decision,
    caller: Caller,
  ): void {
    const { monitor } = this.core
    monitor.allowed(scoped.value.user, request.scope, source)
    // Audit and `watch` follow the middleware's admission, so `authorize` does not replace an earlier one.
    if (caller !== 'authorize' || !decision.authInfo) {
      decision.authInfo = authInfo
      decision.admittedBy = caller
    } else if (decision.admittedBy === 'authorize') {
      if (AuthInfo.admissionOf(decision.authInfo, monitor)?.request.hash !== request.hash)
        decision.admittedBy = 'several'
    }
  }

  #refused(error: unknown, req: Request, caller: Caller, request?: ScopeRequest): Outcome {
    if (error instanceof ScopedTokenError) {
      this.core.monitor.refused(error, request?.scope)
      decisionFor(req, this.responder).refusal = { error, caller, user: req.user, authInfo: req.authInfo }
    }
    return { error }
  }

  #serviceTokenOf(req: Request): unknown {
    return this.core.settings.serviceRequest && req.headers['x-service-token']
  }

  /** The token of a browser sign-in can expire on its way to a slow IAM. The renewed token then gets one try. */
  #admitOrRenew(token: string, request: ScopeRequest, req: Request): Eventually<Admission> {
    const admission = this.#admit(token, request, req)
    if (!isThenable(admission)) return admission
    return admission.then(undefined, async (error: unknown) => {
      if (!hasReason(error, 'invalid_token') || !needsNewToken(req)) throw error
      return this.#admit(readToken(await this.tokenFrom(req)), request, req)
    })
  }

  /** The service token goes first, so that a cached user token cannot get a request with a bad one admitted. */
  #admit(token: string, request: ScopeRequest, req: Request): Eventually<Admission> {
    const { authenticator, settings } = this.core
    const { serviceRequest } = settings
    const serviceToken = this.#serviceTokenOf(req)
    const peer = peerOf(req)
    if (!serviceRequest || isAbsent(serviceToken)) return authenticator.authenticate(token, request, peer)
    const admitService = async (): Promise<Admission> =>
      authenticator.authenticate(
        readToken(serviceToken),
        { ...serviceRequest, maxAgeMs: request.maxAgeMs },
        peer,
      )
    return admitService().then(
      (service) => authenticator.authenticate(token, request, peer, service),
      rethrowAsServiceRefusal,
    )
  }

  /** Applies the access rules and `verify`. They depend on the request, so they also run on a cache hit. */
  #userFor(admission: Admission, authInfo: AuthInfo, req: Request): unknown {
    const { user: cachedUser, accessRules } = admission.scoped.value
    const { serviceType = '' } = this.core.settings
    if (accessRules && !allowsRequest(accessRules, serviceType, { method: req.method, url: urlOf(req) })) {
      const message = 'The access rules of this application credential do not allow this request.'
      throw new UserRefusal('delegated_token', message, cachedUser, { serviceType, accessRules })
    }

    const normalized = AuthInfo.userOf(authInfo)
    if (!this.verify) return normalized
    return this.verify(req, normalized).then((user) => {
      if (user) return user
      throw new UserRefusal('forbidden', 'This app does not admit you. Ask its administrator.', cachedUser)
    })
  }
}

/** The request of a WebSocket upgrade has not passed Express, so it lacks `ip` and `originalUrl`. */
function peerOf(req: Partial<IncomingMessage> & Peer): Peer {
  return 'ip' in req ? req : { ip: req.socket?.remoteAddress }
}

function urlOf(req: { originalUrl?: string; url: string }): string {
  return req.originalUrl ?? req.url
}

/** Like `await`, but stays synchronous for a value that is not a promise. */
function andThen<T, U>(value: Eventually<T>, step: (value: T) => Eventually<U>): Eventually<U> {
  return isThenable(value) ? Promise.resolve(value).then(step) : step(value)
}
