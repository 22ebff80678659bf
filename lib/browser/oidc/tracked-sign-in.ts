import type { Request } from 'express'
import type { FederatedToken } from '../../core/sign-in'
import { invalidToken, isRefusal, unavailable } from '../../model/errors'
import type { Fields } from '../../util/checks'
import { Deadline } from '../../util/deadline'
import { isoTime } from '../../util/time'
import type { Revocations } from '../revocations'
import { changeBeforeSave, changeStoredSession, sessionData } from '../session'
import { SignIn } from '../sign-in'
import { expiryOf, parseSignIn, type StoredSignIn } from '../stored-sign-in'
import { endSignIn, REPLACED } from './ending'
import { whyNotRenewable } from './errors'
import { idleEndOf, isRenewalDue, lastMomentOf, renewableUntil } from './schedule'
import { SignInRecord, type LiveSignIn, type SignInState } from './sign-in-record'
import type { Tracker } from './tracker'

// One request reads its record once. A long-lived request, such as an event stream, reads it again after this.
const REREAD_MS = 500

/** A request's sign-in whose tokens and end are in a record in the store. */
export class TrackedSignIn extends SignIn {
  #read: { at: number; state: Promise<SignInState> } | undefined
  /** The record from which the request got its token. */
  #used: LiveSignIn | undefined
  #tokenInSession: string

  constructor(
    req: Request,
    key: string,
    stored: StoredSignIn,
    override readonly router: Tracker,
    private readonly record: SignInRecord,
  ) {
    super(req, key, stored, router)
    this.#tokenInSession = stored.token
  }

  override get needsNewToken(): boolean {
    const [used, now] = [this.#used, Date.now()]
    return used !== undefined && expiryOf(used.current) <= now && renewableUntil(used) > now
  }

  /** Returns the token to use now, after a renewal if need be. Rejects with 401 if the sign-in has ended. */
  override async token(): Promise<string> {
    this.#used = undefined
    let state = await this.#state()
    if (!('ended' in state) && isRenewalDue(state)) state = await this.#renew(state)
    if ('ended' in state) throw invalidToken(state.ended)
    const token = usableToken(state)
    this.#used = state
    if (token !== this.#tokenInSession) await this.#updateSession(state)
    return token
  }

  override async expiry(): Promise<number> {
    const state = await this.#state()
    return 'ended' in state ? 0 : idleEndOf(state)
  }

  override async tokens(): Promise<FederatedToken[]> {
    const state = await this.#state()
    return [...(await super.tokens()), ...('ended' in state ? [] : [...state.earlier, state.current])]
  }

  override async end(revocations: Revocations, { goesToProvider = false } = {}): Promise<void> {
    const { router, stored } = this
    this.#read = undefined
    // The session's tokens do not wait for the store.
    for (const token of [stored, ...(stored.earlier ?? [])]) void revocations.revoke(router.link, token)
    // Another tab may have just replaced the sign-in, and the browser may then be left with that tab's cookie.
    for (let id: string | undefined = this.record.id; id !== undefined;) {
      const record: SignInRecord = new SignInRecord(this.record.store, id)
      id = await endSignIn(router, record, { ended: 'The user has logged out' }, revocations, {
        goesToProvider,
      })
    }
  }

  override async replace(revocations: Revocations, next: StoredSignIn): Promise<void> {
    const successor = next.router === this.stored.router ? next.recordId : undefined
    await endSignIn(this.router, this.record, { ended: REPLACED, successor }, revocations)
  }

  #state(): Promise<SignInState> {
    if (!this.#read || Math.abs(Date.now() - this.#read.at) >= REREAD_MS)
      this.#read = { at: Date.now(), state: this.#load() }
    return this.#read.state
  }

  async #load(): Promise<SignInState> {
    const state = await this.record.load()
    return 'ended' in state
      ? state
      : ((await this.router.upkeep.check(this.req, this.record, state)) ?? state)
  }

  /** The request waits only if its token is about to expire, for twice `timeoutMs`, since two servers must respond. */
  async #renew(old: LiveSignIn): Promise<SignInState> {
    const renewal = this.router.renew(this.req, this.record, this.stored.user?.id)
    if (Date.now() < lastMomentOf(old)) return old
    try {
      const deadline = new Deadline(2 * this.router.link.timeoutMs, () => renewal.timeout())
      const state = await deadline.race(renewal.result)
      this.#read = { at: Date.now(), state: Promise.resolve(state) }
      return state
    } catch (error) {
      if (!isRefusal(error) && expiryOf(old.current) > Date.now()) return old
      throw error
    }
  }

  /**
   * Copies a renewed token into the session, where instances of releases 0.1 and 0.2 read it. Parallel requests share
   * the write. Its failure is ignored, because the next request tries again.
   */
  #updateSession(signIn: LiveSignIn): Promise<void> {
    const { req, key, router } = this
    const copy = sessionCopyOf(signIn)
    this.#tokenInSession = copy.token
    const change = (data: Fields): boolean => {
      const stored = parseSignIn(data[key])
      const isOutdated =
        stored?.recordId === this.record.id &&
        expiryOf(stored) <= expiryOf(copy) &&
        stored.token !== copy.token
      if (isOutdated) data[key] = { ...stored, ...copy }
      return isOutdated
    }
    changeBeforeSave(req, change)
    const name = `${String(sessionData(req).id)} ${key}`
    const write =
      router.copying.get(name) ??
      changeStoredSession(req, change)
        .catch(() => undefined)
        .finally(() => router.copying.delete(name))
    router.copying.set(name, write)
    return write
  }
}

export function sessionCopyOf({ current, endsAt }: LiveSignIn): FederatedToken {
  return { token: current.token, expires_at: isoTime(Math.min(expiryOf(current), endsAt)) }
}

/** Returns the record's token, or throws the reason why there is none. */
function usableToken(signIn: LiveSignIn): string {
  const { current, endsAt, missing } = signIn
  const now = Date.now()
  if (endsAt <= now) throw invalidToken('The sign-in has expired')
  if (expiryOf(current) > now) return current.token
  if (missing) throw whyNotRenewable(missing)
  if (renewableUntil(signIn) <= now) throw invalidToken('The sign-in has expired')
  throw unavailable('The sign-in has not been renewed yet')
}
