/** Keeps checking a request whose response or socket stays open. */

import type { Request } from 'express'
import { AuthInfo } from '../core/auth-info'
import type { Admission } from '../core/authenticate'
import type { Core } from '../core/core'
import { copyOf, ScopedTokenError, unavailable } from '../model/errors'
import type { ScopeRequest } from '../model/scope-request'
import { invalidOption, isRecord } from '../util/checks'
import { monotonicNow } from '../util/moment'
import type { Authorizer } from './authorize'
import { decisionsOf } from './decision'
import type { Route } from './route'

// Two checks and one read of the Redis log fit into the two seconds within which a logout must end a stream.
const CHECK_MS = 750
// If the IAM is down, or its response may not be cached, a stream asks it again only after this time.
const PAUSE_MS = 5000

/** @internal The open streams of one strategy. */
export class Watcher {
  readonly #open = new Set<Watch>()
  #isClosed = false

  constructor(
    readonly core: Pick<Core, 'authenticator' | 'beforeClose' | 'cache' | 'monitor'>,
    readonly authorizer: Authorizer,
  ) {
    core.beforeClose.add(() => {
      this.#isClosed = true
      for (const watch of this.#open) watch.abort(shuttingDown())
    })
  }

  /** Without a route, it watches the scope in which the request was admitted. */
  watch(req: Request, route: Route | undefined): AbortSignal {
    const start = route ?? this.#admissionOf(req)
    if (this.#isClosed) return AbortSignal.abort(shuttingDown())
    if (!start) return new AbortController().signal
    const watch: Watch = new Watch(this, req, start, () => this.#open.delete(watch))
    this.#open.add(watch)
    return watch.signal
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

/** One stream. Each has its own timer, so that the checks of many streams are spread over time. */
class Watch {
  readonly #controller = new AbortController()
  readonly #timer = setInterval(() => this.#tick(), CHECK_MS).unref()
  /** Undefined until the first check has admitted the request to a scope that the app named. */
  #admission: Admission | undefined
  #isChecking = false
  /** Whether the last tick found that the admission's token has expired or logged out. */
  #hasEnded = false
  #pausedUntil = 0

  constructor(
    private readonly watcher: Watcher,
    private readonly req: Request,
    private readonly start: Admission | Route,
    private readonly onStop: () => void,
  ) {
    if (typeof start === 'function') void this.#check()
    else this.#admission = start
  }

  get signal(): AbortSignal {
    return this.#controller.signal
  }

  abort(error: ScopedTokenError): void {
    this.#stop()
    if (!isClosed(this.req)) this.#controller.abort(copyOf(error))
  }

  #stop(): void {
    clearInterval(this.#timer)
    this.onStop()
  }

  #tick(): void {
    if (isClosed(this.req)) {
      this.#stop()
      return
    }
    // A check has until the next tick to replace a token that has ended. So a slow or failing IAM or session store
    // cannot keep the stream open.
    const end = this.#admission && this.watcher.core.authenticator.whyEnded(this.#admission)
    if (end && this.#hasEnded) {
      this.abort(end)
      return
    }
    this.#hasEnded = end !== undefined
    if (!this.#isChecking) void this.#check()
  }

  async #check(): Promise<void> {
    this.#isChecking = true
    try {
      await this.#decideIfNeeded()
    } catch (error) {
      const refusal = asRefusal(error)
      if (refusal) this.abort(refusal)
      else if (this.#admission) this.#pausedUntil = monotonicNow() + PAUSE_MS
      else
        this.abort(
          error instanceof ScopedTokenError ? error : unavailable('The request could not be checked'),
        )
    } finally {
      this.#isChecking = false
    }
  }

  async #decideIfNeeded(): Promise<void> {
    const { authorizer, core } = this.watcher
    const held = this.#admission
    // This call also keeps the instance reading the log often, which an idle instance would stop doing.
    await core.cache.shared?.catchUp()
    // A browser sign-in gets a new token at each renewal. While its store is down, the last token is checked.
    const token = await authorizer.tokenOf(this.req).catch((error: unknown) => {
      if (!held || asRefusal(error)) throw error
      return held.token
    })
    if (held && token === held.token && core.authenticator.isFresh(held)) return
    if (token !== undefined && !this.#hasEnded && monotonicNow() < this.#pausedUntil) return

    const admission = await authorizer.checkSilently(this.req, token, await this.#request())
    // The route's guards do not run again, so any role that the user has lost may be one that they asked for.
    const { roles } = admission.scoped.value.user
    if (held?.scoped.value.user.roles.some((role) => !roles.includes(role)))
      throw new ScopedTokenError('missing_role', 'You have lost a role in this scope. Connect again.')
    this.#admission = admission
    this.#pausedUntil = core.authenticator.isFresh(admission) ? 0 : monotonicNow() + PAUSE_MS
  }

  #request(): ScopeRequest | PromiseLike<ScopeRequest> {
    const from = this.#admission ?? this.start
    return typeof from === 'function' ? from(this.req) : from.request
  }
}

/** The request of a WebSocket upgrade has no response. */
function isClosed({ socket, res }: Request): boolean {
  return socket.destroyed || res?.writableEnded === true
}

/** Returns undefined for a failure to decide. `verify` may refuse by throwing an HTTP error of the app's own. */
function asRefusal(error: unknown): ScopedTokenError | undefined {
  if (error instanceof ScopedTokenError) return error.status < 500 ? error : undefined
  const isRefused = isRecord(error) && (error.status === 401 || error.status === 403)
  return isRefused ? new ScopedTokenError('forbidden', 'This app no longer admits you.') : undefined
}

function shuttingDown(): ScopedTokenError {
  return unavailable('This instance of the app is shutting down')
}
