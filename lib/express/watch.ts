/** Keeps checking a request whose response or socket stays open. */

import { AsyncResource } from 'node:async_hooks'
import type { Request } from 'express'
import { AuthInfo } from '../core/auth-info'
import type { Admission } from '../core/authenticate'
import type { Core } from '../core/core'
import { copyOf, invalidToken, ScopedTokenError, TokenFailure, unavailable } from '../model/errors'
import type { AdmittedUser } from '../model/user'
import { invalidOption, isRecord } from '../util/checks'
import { monotonicNow } from '../util/moment'
import type { Authorizer, Eventually } from './authorize'
import { decisionsOf } from './decision'
import { isOver, whenOver } from './request-close'
import type { Route } from './route'

// Two checks and one read of the Redis log fit into the two seconds within which a logout must end a stream.
const CHECK_MS = 700
// Each tick checks the streams that are due. That spreads their checks over time, and wakes the process rarely.
const TICK_MS = 50
// If the IAM is down, or its response may not be cached, a stream asks it again only after this time.
const PAUSE_MS = 5000

/** @internal The open streams of one strategy. */
export class Watcher {
  /** When each stream is due, in that order. */
  readonly #dueAt = new Map<Watch, number>()
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  constructor(
    readonly core: Pick<Core, 'authenticator' | 'beforeClose' | 'cache' | 'monitor'>,
    readonly authorizer: Authorizer,
  ) {
    core.beforeClose.add(() => {
      this.#isClosed = true
      for (const watch of this.#dueAt.keys()) watch.abort(shuttingDown())
    })
  }

  /** Without a route, it watches the scope in which the request was admitted. */
  watch(req: Request, route: Route | undefined): AbortSignal {
    const start = route ?? this.#admissionOf(req)
    if (this.#isClosed) return AbortSignal.abort(shuttingDown())
    if (!start) return new AbortController().signal
    const watch = new Watch(this, req, start)
    this.#dueAt.set(watch, monotonicNow() + CHECK_MS)
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref()
    whenOver(req, () => this.forget(watch))
    if (route) watch.check()
    return watch.controller.signal
  }

  #tick(): void {
    // An instance that gets no requests would otherwise read the Redis log only once a minute.
    void this.core.cache.shared?.catchUp()
    const now = monotonicNow()
    for (const [watch, dueAt] of this.#dueAt) {
      if (dueAt > now) break
      this.#dueAt.delete(watch)
      this.#dueAt.set(watch, now + CHECK_MS)
      // `tokenFrom` and `verify` may read an AsyncLocalStorage, and the timer has that of another request.
      watch.runInAsyncScope(() => watch.check())
    }
  }

  forget(watch: Watch): void {
    this.#dueAt.delete(watch)
    if (this.#dueAt.size > 0) return
    clearInterval(this.#timer)
    this.#timer = undefined
  }

  /** Returns undefined after `mockAuth`, whose user has no token to check. */
  #admissionOf(req: Request): Admission | undefined {
    const decisions = decisionsOf(req)
    if (decisions.some(({ strategy }) => !strategy)) return undefined
    const decision = decisions.find(({ strategy }) => strategy === this.authorizer.responder)
    const admission = AuthInfo.admissionOf(decision?.authInfo, this.core.monitor)
    if (admission && decision?.admittedBy !== 'several') return admission
    throw invalidOption(
      'the scope of watch',
      'given, unless this strategy has admitted the request to one scope',
    )
  }
}

/**
 * One stream. Most checks only find that its cache entries are still fresh, and that the request has the same token.
 * Otherwise `#decide` admits the request again, as if it were new.
 */
class Watch extends AsyncResource {
  readonly controller = new AbortController()
  /** Undefined until the first check has admitted the request to a scope that the app named. */
  #admission: Admission | undefined
  /** Whether `#decide` is running. */
  #isWaiting = false
  /** Whether the last check found that the admission's token has expired or logged out. */
  #hasEnded = false
  #pausedUntil = 0

  constructor(
    private readonly watcher: Watcher,
    private readonly req: Request,
    /** How the request was admitted, or else the route that the app named. */
    private readonly start: Admission | Route,
  ) {
    super('ScopedTokenWatch')
    if (typeof start !== 'function') this.#admission = start
  }

  abort(error: ScopedTokenError): void {
    this.watcher.forget(this)
    if (!isOver(this.req)) this.controller.abort(copyOf(error))
  }

  check(): void {
    const { authorizer, core } = this.watcher
    const held = this.#admission
    const isFresh = held && core.authenticator.isFresh(held)
    // A token that has ended must be replaced by the next check. So a slow or failing IAM or session store cannot
    // keep the stream open.
    const end = held && !isFresh ? core.authenticator.whyEnded(held) : undefined
    if (end && this.#hasEnded) {
      this.abort(end)
      return
    }
    this.#hasEnded = end !== undefined
    if (this.#isWaiting) return

    const token = authorizer.tokenOf(this.req)
    if (isFresh && token === held.token) return
    this.#isWaiting = true
    void this.#decide(token)
      .catch((error: unknown) => this.#failed(error))
      .finally(() => (this.#isWaiting = false))
  }

  async #decide(found: Eventually<string | undefined>): Promise<void> {
    const { authorizer, core } = this.watcher
    const held = this.#admission
    // A browser sign-in gets a new token at each renewal. While its store is down, the last token is checked.
    const token = await Promise.resolve(found).catch((error: unknown) => {
      if (!held || asRefusal(error)) throw error
      return held.token
    })
    if (held && token === held.token && core.authenticator.isFresh(held)) return
    // The pause only spares the IAM, so it does not apply to a token that is gone or has ended.
    if (token !== undefined && !this.#hasEnded && monotonicNow() < this.#pausedUntil) return

    const from = held ?? this.start
    const request = typeof from === 'function' ? await from(this.req) : from.request
    const admission = await authorizer.checkSilently(this.req, token, request)
    if (held) checkSameAccess(held.scoped.value.user, admission.scoped.value.user)
    this.#admission = admission
    this.#hasEnded = false
    this.#pausedUntil = core.authenticator.isFresh(admission) ? 0 : monotonicNow() + PAUSE_MS
  }

  /** A failure to decide leaves an earlier admission in force. */
  #failed(error: unknown): void {
    const refusal = asRefusal(error)
    if (refusal) this.abort(refusal)
    else if (this.#admission) this.#pausedUntil = monotonicNow() + PAUSE_MS
    else
      this.abort(error instanceof ScopedTokenError ? error : unavailable('The request could not be checked'))
  }
}

/** The route's guards and handler do not run again, so they still rely on the user and on each role that they saw. */
function checkSameAccess(before: AdmittedUser, now: AdmittedUser): void {
  if (now.id !== before.id)
    throw invalidToken('The request now has the token of another user', 'Connect again')
  if (before.roles.some((role) => !now.roles.includes(role)))
    throw new ScopedTokenError('missing_role', 'You have lost a role in this scope. Connect again.')
}

/** Returns undefined for a failure to decide. `verify` may refuse by throwing an HTTP error of the app's own. */
function asRefusal(error: unknown): ScopedTokenError | undefined {
  // This is how Keystone shows that one of the user's groups was deleted. It is no outage, and it will not pass.
  if (error instanceof TokenFailure) return error
  if (error instanceof ScopedTokenError) return error.status < 500 ? error : undefined
  const isRefused = isRecord(error) && (error.status === 401 || error.status === 403)
  return isRefused ? new ScopedTokenError('forbidden', 'This app no longer admits you.') : undefined
}

function shuttingDown(): ScopedTokenError {
  return unavailable('This instance of the app is shutting down')
}
