import { randomBytes } from 'node:crypto'
import type { Request } from 'express'
import type { FederatedToken } from '../../core/sign-in'
import type { LogoutToken } from '../../id-tokens/logout-token'
import { RetryableError } from '../failure'
import type { RouterParts } from '../registry'
import { Revocations } from '../revocations'
import { recordsOf } from '../session'
import type { RecordStore } from '../store'
import { expiryOf, type StoredSignIn } from '../stored-sign-in'
import type { StrategyLink } from '../strategy-link'
import { endSignIn } from './ending'
import { whyNotRenewable } from './errors'
import { Jobs } from './jobs'
import { Lock } from './lock'
import type { OidcSettings } from './options'
import type { Provider } from './provider'
import { Renewal } from './renewal'
import { federateTimeFor, refreshTimesFor } from './schedule'
import { LOGGED_OUT, SignInIndex, type IndexEntry } from './sign-in-index'
import { SignInRecord, type LiveSignIn } from './sign-in-record'
import type { Identity, ProviderTokens } from './token-response'
import { sessionCopyOf, TrackedSignIn } from './tracked-sign-in'
import { Upkeep } from './upkeep'

// The longest lifetime that either cloud gives a token by default.
const DAY_MS = 86_400_000

/** The state of one `oidcSignIn` router. It creates the records of sign-ins, and lists them for back-channel logout. */
export class Tracker implements RouterParts {
  readonly jobs = new Jobs()
  readonly upkeep = new Upkeep(this)
  /** The writes in progress that copy a renewed token into a session, by session id and field. */
  readonly copying = new Map<string, Promise<void>>()
  /** How long the end of a sign-in is remembered: as long as the sign-in could have lasted. */
  readonly keptMs: number
  readonly #renewals = new Map<string, Renewal>()
  readonly #warned = new Set<string>()

  constructor(
    readonly link: StrategyLink,
    readonly settings: OidcSettings,
    readonly provider: Provider,
  ) {
    this.keptMs = Math.max(DAY_MS, settings.maxSessionMs)
    link.beforeClose(() => this.jobs.close())
  }

  open(req: Request, key: string, stored: StoredSignIn, recordId: string): TrackedSignIn {
    return new TrackedSignIn(req, key, stored, this, new SignInRecord(this.#storeOf(req), recordId))
  }

  /** Stores the record of a new sign-in, and returns the fields that change in the session. */
  async create(
    req: Request,
    [current, earlier]: [FederatedToken, FederatedToken[]],
    { sub, sid, iat }: Identity,
    { refreshToken, refreshLifetimeMs }: ProviderTokens,
  ): Promise<Pick<StoredSignIn, 'recordId' | 'expires_at'>> {
    const { useRefreshTokens, maxSessionMs, backchannelLogout } = this.settings
    const at = Date.now()
    const endsAt = useRefreshTokens ? at + maxSessionMs : expiryOf(current)
    const signIn: LiveSignIn = { at, createdAt: at, current, earlier, endsAt, sub }
    if (backchannelLogout) signIn.listed = { iat, sid }
    if (useRefreshTokens && refreshToken !== undefined) {
      signIn.refreshToken = refreshToken
      signIn.schedule = { federateAt: federateTimeFor(current), ...refreshTimesFor(refreshLifetimeMs) }
    } else if (useRefreshTokens) {
      signIn.missing = 'refresh token'
      this.warnOfMissing(signIn.missing)
    }
    const record = new SignInRecord(this.#storeOf(req), randomBytes(16).toString('base64url'))
    await record.create(signIn)
    const added = this.#listingsOf(record, signIn).map(([index, entry]) => this.#list(req, index, entry))
    if ((await Promise.all(added)).includes(false))
      throw new RetryableError('forbidden', { problem: LOGGED_OUT, advice: 'Sign in again' })
    return { recordId: record.id, expires_at: sessionCopyOf(signIn).expires_at }
  }

  /** Joins the sign-in's renewal in this process, or starts one. */
  renew(req: Request, record: SignInRecord, userId: string | undefined): Renewal {
    let renewal = this.#renewals.get(record.id)
    if (!renewal) {
      this.#renewals.set(record.id, (renewal = new Renewal(this, req, record, userId)))
      this.jobs.add(renewal.result.finally(() => this.#renewals.delete(record.id)))
    }
    return renewal
  }

  lockOf({ store, id }: SignInRecord): Lock {
    return new Lock(store, `renewal ${id}`, 3 * this.link.timeoutMs + 5000)
  }

  /** Repairs the lists that have lost the sign-in. Resolves to true if one of them shows that it has logged out. */
  async keepListed(req: Request, record: SignInRecord, signIn: LiveSignIn): Promise<boolean> {
    const checks = this.#listingsOf(record, signIn).map(async ([index, entry]) => {
      const status = await index.check(entry)
      if (status === 'missing') this.jobs.add(this.#list(req, index, entry))
      return status
    })
    return (await Promise.all(checks)).includes('logged out')
  }

  /** Fails only if the store does. A token that the IAM did not revoke is denied, and its `logout` event says so. */
  async logOutByToken(req: Request, token: LogoutToken): Promise<void> {
    const { sid, sub } = token
    const store = this.#storeOf(req)
    const indexes = [
      sid === undefined ? [] : new SignInIndex(this, store, 'sid', sid),
      // Some providers name a session in the logout token, but not in the ID token.
      sub === undefined
        ? []
        : new SignInIndex(this, store, sid === undefined ? 'sub' : 'sub without sid', sub),
    ].flat()
    await Promise.all(indexes.map(async (index) => this.#end(req, await index.logOut(token), LOGGED_OUT)))
  }

  warnOfMissing(missing: NonNullable<LiveSignIn['missing']>): void {
    if (this.#warned.has(missing)) return
    this.#warned.add(missing)
    const { message } = whyNotRenewable(missing)
    process.emitWarning(`passport-scoped-token: ${message}`, { code: 'SCOPED_TOKEN_RENEWAL' })
  }

  #listingsOf({ store, id }: SignInRecord, { listed, sub, endsAt }: LiveSignIn): [SignInIndex, IndexEntry][] {
    if (!listed) return []
    const { sid, iat } = listed
    const bySession = new SignInIndex(this, store, sid === undefined ? 'sub without sid' : 'sid', sid ?? sub)
    return [new SignInIndex(this, store, 'sub', sub), bySession].map((it) => [
      it,
      { recordId: id, endsAt, iat },
    ])
  }

  /** Resolves to false if the sign-in has logged out already. */
  async #list(req: Request, index: SignInIndex, entry: IndexEntry): Promise<boolean> {
    const toEnd = await index.add(entry)
    const isLoggedOut = toEnd.includes(entry.recordId)
    await this.#end(req, toEnd, isLoggedOut ? LOGGED_OUT : 'The user has too many newer sign-ins')
    return !isLoggedOut
  }

  async #end(req: Request, recordIds: string[], ended: string): Promise<void> {
    const [store, revocations] = [this.#storeOf(req), new Revocations(req)]
    const records = [...new Set(recordIds)].map((id) => new SignInRecord(store, id))
    await Promise.all(records.map((record) => endSignIn(this, record, { ended }, revocations)))
  }

  #storeOf(req: Request): RecordStore {
    return recordsOf(req).within(this.link.timeoutMs)
  }
}
