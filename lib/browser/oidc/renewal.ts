import { randomUUID } from 'node:crypto'
import type { Request } from 'express'
import { ownerOf, type FederatedToken } from '../../core/sign-in'
import { providerTimeout } from '../../id-tokens/discovery'
import { invalidToken, isRefusal, retryAfterOf, ScopedTokenError, unavailable } from '../../model/errors'
import { Deadline } from '../../util/deadline'
import { trace } from '../../util/trace'
import { problemOf } from '../failure'
import { Revocations } from '../revocations'
import { worthRevoking } from '../stored-sign-in'
import { endSignIn } from './ending'
import { UnknownOutcome } from './errors'
import { pauseAfter, type Lock } from './lock'
import { federateTimeFor, isRenewalDue, keptIdTokenOf, resendTimeOf, refreshTimesFor } from './schedule'
import {
  jobMsFor,
  type Attempt,
  type EndedSignIn,
  type LiveSignIn,
  type SignInRecord,
  type SignInState,
  type Tokens,
} from './sign-in-record'
import type { Identity } from './token-response'
import type { Tracker } from './tracker'

const CLOCK_SKEW_MS = 5000

const DELAYS = {
  store: 'the session store is slow or failing',
  queue: 'too many other renewals are waiting',
  lock: 'another instance of this app is still renewing it',
  provider: 'the identity provider did not respond',
  iam: 'the identity service did not respond',
}

/**
 * One renewal of one sign-in. It is a background job, so it goes on when the requests that wait for it give up. It
 * keeps the five rules of docs/internals/renewal.md.
 */
export class Renewal {
  readonly result: Promise<SignInState>
  #waitsFor: keyof typeof DELAYS = 'store'
  #ended: string | undefined
  /** What this job has got from the provider and the IAM. It revokes these if the sign-in turns out to have ended. */
  readonly #received: Tokens = { tokens: [] }
  readonly #owner = randomUUID()
  readonly #jobMs: number
  #lock: Lock
  /** Gives up the job's place among the calls to the provider, so that a slow IAM or store does not hold it. */
  #endTurn = (): void => undefined

  /** @param userId The IAM's id for the user who logged in. */
  constructor(
    private readonly tracker: Tracker,
    private readonly req: Request,
    private readonly record: SignInRecord,
    private readonly userId: string | undefined,
  ) {
    this.#jobMs = jobMsFor(tracker.link.timeoutMs)
    this.#lock = tracker.lockOf(record)
    this.result = this.#run()
  }

  /** The error for a request that cannot wait any longer. */
  timeout(): ScopedTokenError {
    if (this.#ended !== undefined) return invalidToken(this.#ended)
    return unavailable(`The sign-in could not be renewed in time, because ${DELAYS[this.#waitsFor]}`)
  }

  async #run(): Promise<SignInState> {
    const { tracker, record } = this
    const deadline = new Deadline(this.#jobMs, () => this.timeout())
    for (let round = 0; ; round++) {
      if (tracker.jobs.isClosing) throw unavailable('This app is shutting down')
      const state = await this.#tryOnce(deadline).catch((error: unknown) => {
        if (error instanceof ScopedTokenError || this.#waitsFor !== 'store') throw error
        // The lock's holder could not extend it either, so the wait for its lease begins again.
        this.#lock = tracker.lockOf(record)
      })
      if (state && 'ended' in state) await this.#finishEnding(state)
      if (state) return state
      if (deadline.remainingMs === 0) throw deadline.error()
      await pauseAfter(round)
    }
  }

  /** Writes an end that the record does not show yet, and revokes the tokens that only this job knows. */
  async #finishEnding(state: EndedSignIn): Promise<void> {
    const received = this.#received
    this.#ended = state.ended
    if (state.unrevoked && received.refreshToken === undefined && received.tokens.length === 0) return
    const ending = endSignIn(this.tracker, this.record, state, new Revocations(this.req), { received })
    await ending.catch(() => undefined)
  }

  /** Resolves to undefined if it has to be tried again. Only a job whose turn has come takes the lock. */
  async #tryOnce(deadline: Deadline): Promise<SignInState | undefined> {
    const { provider, jobs } = this.tracker
    return this.#ifDue(async () => {
      this.#waitsFor = 'queue'
      return provider.inTurn('renewals', deadline, async (endTurn) => {
        this.#endTurn = endTurn
        this.#waitsFor = 'store'
        if (jobs.isClosing) return undefined
        if (!(await this.#lock.tryAcquire())) return void (this.#waitsFor = 'lock')
        // Another instance may have renewed the sign-in since the first read.
        return this.#ifDue((signIn) => this.#renew(signIn)).finally(() => this.#releaseLock())
      })
    })
  }

  /** The requests do not wait for the release, so the next round needs a lock object of its own. */
  #releaseLock(): void {
    this.tracker.jobs.add(this.#lock.release())
    this.#lock = this.tracker.lockOf(this.record)
  }

  async #ifDue(
    work: (signIn: LiveSignIn) => Promise<SignInState | undefined>,
  ): Promise<SignInState | undefined> {
    this.#waitsFor = 'store'
    const state = await this.record.loadChecked()
    if ('ended' in state || !isRenewalDue(state)) return state
    const { until = 0, failure } = (await this.record.loadAttempt(state.refreshToken)) ?? {}
    if (until > Date.now()) {
      if (failure) throw new ScopedTokenError(failure.code, failure, Math.ceil((until - Date.now()) / 1000))
      return void (this.#waitsFor = 'lock')
    }
    if (keptIdTokenOf(state) === undefined) this.tracker.provider.backoff.check()
    return work(state)
  }

  async #renew(signIn: LiveSignIn): Promise<SignInState | undefined> {
    try {
      const idToken = keptIdTokenOf(signIn)
      if (idToken === undefined) return await this.#refresh(signIn)
      // An ID token that was kept may have expired, so its refusal only means that a new one is needed.
      return await this.#saveToken(await this.#federate(idToken, () => true))
    } catch (error) {
      if (!(error instanceof ScopedTokenError)) throw error
      trace('a renewal failed: %s', error.message)
      if (error.status < 500) return { ended: `The sign-in could not be renewed. ${problemOf(error)}` }
      const { code, problem, advice } = error
      const retryAt = Date.now() + 1000 * retryAfterOf(error)
      const until = error instanceof UnknownOutcome ? Math.max(retryAt, resendTimeOf(signIn)) : retryAt
      await this.#persist(() => this.#saveAttempt(signIn, { until, failure: { code, problem, advice } }))
      throw error
    }
  }

  async #refresh(signIn: LiveSignIn): Promise<SignInState | undefined> {
    const { provider } = this.tracker
    const used = signIn.refreshToken ?? ''
    this.#waitsFor = 'provider'
    await provider.prepareRefresh()
    const deadline = new Deadline(this.#jobMs, providerTimeout)
    if (!(await this.#announceRefresh(signIn, deadline))) return undefined
    this.#waitsFor = 'provider'
    const { identity, refreshToken = used, refreshLifetimeMs } = await provider.refresh(used, deadline)
    this.#received.refreshToken = refreshToken
    if (!identity) this.tracker.warnOfMissing('ID token')
    else if (identity.sub !== signIn.sub) throw invalidToken('The renewed ID token is for another user')

    const federateAt = signIn.schedule?.federateAt ?? 0
    const toFederate = federateAt <= Date.now() ? identity : undefined
    const schedule = identity && {
      federateAt,
      ...refreshTimesFor(refreshLifetimeMs),
      idToken: toFederate?.idToken,
    }
    // The new refresh token is saved while the IAM is being asked, so that neither waits for the other.
    const federating = toFederate && this.#federate(toFederate.idToken, hasExpiredSince(toFederate))
    const settled = Promise.allSettled([federating])
    const state = await this.#save({ refreshToken, schedule, missing: identity ? undefined : 'ID token' })
    if (refreshToken === used) await this.#persist(() => this.#saveAttempt(signIn, { until: 0 }))
    if (!federating) return state
    this.#waitsFor = 'iam'
    // After a logout, the new tokens have to be revoked whether or not the IAM has failed.
    if ('ended' in state) return settled.then(() => state)
    return this.#saveToken(await federating)
  }

  /**
   * Writes down that the refresh token is being sent, and then confirms the lock. An instance that takes the lock over
   * therefore either finds this attempt, or makes this function return false. So the token is never sent by both.
   */
  async #announceRefresh(signIn: LiveSignIn, deadline: Deadline): Promise<boolean> {
    this.#waitsFor = 'store'
    const until = Math.max(Date.now() + deadline.remainingMs + CLOCK_SKEW_MS, resendTimeOf(signIn))
    const isMine = await this.#saveAttempt(signIn, { until })
      .then(() => this.#lock.isMine())
      .catch(() => false)
    if (isMine && deadline.remainingMs > this.#jobMs / 2) return true
    await this.#persist(() => this.#withdrawAttempt(signIn))
    return false
  }

  /**
   * This job's late write may have replaced the attempt of an instance that has taken the lock over, and that is now
   * sending the token. So the attempt is withdrawn only under the lock, which that instance holds until it is done.
   */
  async #withdrawAttempt(signIn: LiveSignIn): Promise<void> {
    if (!(await this.#lock.isMine())) {
      await this.#lock.release()
      if (!(await this.#lock.tryAcquire())) throw new Error('The lock is held')
    }
    const attempt = await this.record.loadAttempt(signIn.refreshToken)
    if (attempt?.owner === this.#owner) await this.#saveAttempt(signIn, { until: 0 })
  }

  /** Resolves to undefined if the ID token is refused and `mayBeTooOld()` says that a new one could help. */
  async #federate(idToken: string, mayBeTooOld: () => boolean): Promise<FederatedToken | undefined> {
    this.#endTurn()
    this.#waitsFor = 'iam'
    const federated = await this.tracker.link.federateAgain(this.req, idToken).catch((error: unknown) => {
      if (!isRefusal(error) || !mayBeTooOld()) throw error
    })
    if (!federated) return undefined
    const token = { token: federated.token, expires_at: federated.expires_at }
    this.#received.tokens.push(token)
    if (ownerOf(federated)?.id !== this.userId)
      throw invalidToken('The identity service has mapped the renewed ID token to another user')
    return token
  }

  /** Drops the kept ID token in either case. Without a new IAM token, the next round refreshes again. */
  async #saveToken(current: FederatedToken | undefined): Promise<SignInState | undefined> {
    const state = await this.#save(({ earlier, current: old, schedule }) => {
      const federateAt = current ? federateTimeFor(current) : 0
      const tokens = current && { current, earlier: worthRevoking([...earlier, old], current) }
      return { ...tokens, schedule: { ...schedule, federateAt, idToken: undefined } }
    })
    return current && state
  }

  /** A logout that comes between the read and the write does not see the change, so the end mark is read again. */
  #save(change: Partial<LiveSignIn> | ((stored: LiveSignIn) => Partial<LiveSignIn>)): Promise<SignInState> {
    return this.#persist(async () => {
      const stored = await this.record.loadChecked()
      if ('ended' in stored) return stored
      const changed = {
        ...stored,
        ...(typeof change === 'function' ? change(stored) : change),
      }
      await this.record.save(changed)
      return (await this.record.loadEndMark()) ?? changed
    })
  }

  #saveAttempt(signIn: LiveSignIn, attempt: Omit<Attempt, 'owner'>): Promise<void> {
    const refreshToken = this.#received.refreshToken ?? signIn.refreshToken
    return this.record.saveAttempt(refreshToken, { ...attempt, owner: this.#owner })
  }

  /** Repeats a step until the store accepts it, because this process may have the only copy of a refresh token. */
  #persist<T>(step: () => Promise<T>): Promise<T> {
    this.#endTurn()
    this.#waitsFor = 'store'
    return this.tracker.jobs.persist(step, this.tracker.settings.maxSessionMs, this.#jobMs)
  }
}

/** An ID token that was valid when it arrived can expire on its way to a slow IAM. */
function hasExpiredSince({ exp }: Identity): () => boolean {
  const receivedAt = Date.now()
  return () => receivedAt < exp * 1000 && exp * 1000 <= Date.now()
}
