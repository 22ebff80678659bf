/**
 * The store's record of a sign-in that can be renewed, or ended by the provider. It is outside the session, because
 * a slow request saves its old copy of the session when it ends, which would bring back a used refresh token.
 */

import type { FederatedToken } from '../../core/sign-in'
import type { Explanation, Reason } from '../../model/errors'
import { digest } from '../../model/token'
import { isText } from '../../util/checks'
import { withoutNulls, type RecordStore } from '../store'
import { expiryOf } from '../stored-sign-in'

export interface LiveSignIn {
  /** When this version of the record was written. In the first version, it equals `createdAt`. */
  at: number
  createdAt?: number | undefined
  /** The unscoped token that requests use. */
  current: FederatedToken
  /** Tokens that `current` replaced. A logout revokes them too. */
  earlier: FederatedToken[]
  /** When the sign-in ends at the latest. */
  endsAt: number
  /** The `sub` of the login's ID token. */
  sub: string
  /** More claims of that ID token. Set if the sign-in is listed for back-channel logout. */
  listed?: { iat: number; sid?: string | undefined } | undefined
  refreshToken?: string | undefined
  /** Undefined if the sign-in cannot be renewed. */
  schedule?: Schedule | undefined
  /** Why a sign-in cannot be renewed although `useRefreshTokens` is set. */
  missing?: 'refresh token' | 'ID token' | undefined
}

export interface Schedule {
  /** From this time on, a request starts getting a new IAM token. */
  federateAt: number
  /** From this time on, a request starts a refresh that only keeps the refresh token from expiring. */
  refreshAt?: number | undefined
  refreshTokenExpiresAt?: number | undefined
  /** An ID token from a refresh, until the IAM has federated it. */
  idToken?: string | undefined
}

export interface Ending {
  /** Why the sign-in ended, as the first sentence of a 401. */
  ended: string
  /** The record id of the sign-in that replaced this one. */
  successor?: string | undefined
}

export interface Tokens {
  tokens: FederatedToken[]
  refreshToken?: string | undefined
}

/** `unrevoked` is undefined if the end is not yet in the record itself. */
export type EndedSignIn = Ending & { unrevoked?: Tokens }

export type SignInState = LiveSignIn | EndedSignIn

/** The latest attempt at a renewal. Until it has a `failure` or has lapsed, its refresh token is on its way. */
export interface Attempt {
  owner: string
  /** No other attempt may begin before this time. */
  until: number
  failure?: Explanation & { code: Reason }
}

/**
 * Reads and writes one sign-in's records: the record itself, the end mark and the latest attempt at a renewal.
 *
 * A renewal can overwrite the record just after a logout has ended it. So a logout first writes the end mark, which
 * no renewal touches, and nobody trusts a new version of the record before they have looked for that mark.
 */
export class SignInRecord {
  constructor(
    readonly store: RecordStore,
    readonly id: string,
  ) {}

  async load(): Promise<SignInState> {
    const stored = withoutNulls(await this.store.load(`sign-in ${this.id}`))
    if (typeof stored?.endsAt === 'number') return stored as unknown as LiveSignIn
    const ended = isText(stored?.ended) ? stored.ended : 'The sign-in has ended'
    return { unrevoked: { tokens: [] }, ...stored, ended }
  }

  /** Like `load`, but also looks for the end mark. */
  async loadChecked(): Promise<SignInState> {
    const state = await this.load()
    return 'ended' in state ? state : ((await this.loadEndMark()) ?? state)
  }

  async loadEndMark(): Promise<Ending | undefined> {
    const mark = await this.store.load(`ended ${this.id}`)
    return (
      mark && { ended: String(mark.ended), successor: isText(mark.successor) ? mark.successor : undefined }
    )
  }

  create(signIn: LiveSignIn): Promise<void> {
    return this.#write(`sign-in ${this.id}`, signIn, lifetimeOf(signIn))
  }

  /** Every write gets a new `at`, also one that the store has to repeat. */
  save(signIn: LiveSignIn): Promise<void> {
    return this.#write(`sign-in ${this.id}`, { ...signIn, at: undefined }, lifetimeOf(signIn))
  }

  /** Restarts the record's lifetime in a store that has a `ttl` of its own. */
  touch(signIn: LiveSignIn): Promise<void> {
    return this.store.touch(`sign-in ${this.id}`, { ...signIn, at: Date.now() }, lifetimeOf(signIn))
  }

  saveEndMark({ ended, successor }: Ending, keptMs: number): Promise<void> {
    return this.#write(`ended ${this.id}`, { ended, successor }, keptMs)
  }

  saveEnded({ ended, successor }: Ending, unrevoked: Tokens, keptMs: number): Promise<void> {
    return this.#write(`sign-in ${this.id}`, { ended, successor, unrevoked }, keptMs)
  }

  async loadAttempt(refreshToken = ''): Promise<Attempt | undefined> {
    return withoutNulls(await this.store.load(this.#attemptName(refreshToken))) as Attempt | undefined
  }

  /** An attempt has a record of its own, so that a late write of it cannot bring back a used refresh token. */
  saveAttempt(refreshToken = '', attempt: Attempt): Promise<void> {
    return this.#write(this.#attemptName(refreshToken), attempt, attempt.until - Date.now())
  }

  #attemptName(refreshToken: string): string {
    return `attempt ${this.id} ${digest(refreshToken)}`
  }

  /** A write that was given up could still land, and undo a later one. So these writes get much more time. */
  #write(name: string, fields: object, lifetimeMs: number): Promise<void> {
    return this.store.within(jobMsFor(this.store.timeoutMs)).save(name, withoutNulls(fields), lifetimeMs)
  }
}

/** How long a background job waits for a response that it cannot ask for twice. */
export function jobMsFor(timeoutMs: number): number {
  return Math.max(30_000, 2 * timeoutMs)
}

/** The record outlasts the sign-in while its token is valid, so that a logout can still revoke that token. */
function lifetimeOf({ endsAt, current }: LiveSignIn): number {
  return Math.max(endsAt, expiryOf(current)) - Date.now()
}
