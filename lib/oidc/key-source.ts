import { createLocalJWKSet, type JSONWebKeySet, type JWTVerifyGetKey } from 'jose'
import { Moment } from '../model/moment'
import { parseJsonObject, type Fields } from '../model/checks'
import { Deadline } from '../model/deadline'
import { badResponse, hasReason, unavailable } from '../model/errors'
import type { Settings } from '../core/settings'
import type { Transport } from '../iam/transport'
import { isSafeUrl } from '../model/url'
import type { IdTokenIssuer } from './issuers'

const MAX_AGE_MS = 600_000
const REFRESH_PAUSE_MS = 10_000
const FAILURE_PAUSE_MS = 2000

interface Fetch {
  keys: Promise<JWTVerifyGetKey>
  began: Moment
  failed?: Moment
}

/**
 * One issuer's keys. jose's own remote key set knows nothing of our agent, and fetches on every call while
 * the issuer is down.
 */
export class KeySource {
  #good: Fetch | undefined
  #latest: Fetch | undefined
  #lastRefresh: Moment | undefined

  constructor(
    private readonly issuer: IdTokenIssuer,
    private readonly transport: Transport,
    private readonly settings: Pick<Settings, 'timeoutMs' | 'allowInsecureHttp'>,
  ) {}

  current(): Promise<JWTVerifyGetKey> {
    if (this.#good && this.#good.began.ageMs < MAX_AGE_MS) return this.#good.keys
    return this.#unfinishedOrJustFailed() ?? this.#start()
  }

  /** For a token that the current keys do not verify: they may have been rotated. Anyone can send such a token. */
  refreshed(): Promise<JWTVerifyGetKey> {
    const isPaused = this.#lastRefresh && this.#lastRefresh.ageMs < REFRESH_PAUSE_MS
    if (isPaused && this.#latest) return this.#latest.keys
    this.#lastRefresh = new Moment()
    return this.#unfinishedOrJustFailed() ?? this.#start()
  }

  #unfinishedOrJustFailed(): Promise<JWTVerifyGetKey> | undefined {
    const latest = this.#latest
    return latest && latest !== this.#good && (latest.failed?.ageMs ?? 0) < FAILURE_PAUSE_MS
      ? latest.keys
      : undefined
  }

  #start(): Promise<JWTVerifyGetKey> {
    const fetch: Fetch = { keys: this.#fetch(new Deadline(this.settings.timeoutMs)), began: new Moment() }
    fetch.keys.then(
      () => (this.#good = fetch),
      () => (fetch.failed = new Moment()),
    )
    this.#latest = fetch
    return fetch.keys
  }

  async #fetch(deadline: Deadline): Promise<JWTVerifyGetKey> {
    const keys = await this.#get(this.issuer.jwksUri ?? (await this.#discover(deadline)), deadline)
    try {
      return createLocalJWKSet(keys as unknown as JSONWebKeySet)
    } catch {
      throw badResponse('The issuer of the ID token has no usable key set')
    }
  }

  async #discover(deadline: Deadline): Promise<string> {
    const { issuer } = this.issuer
    const document = await this.#get(
      `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`,
      deadline,
    )
    if (document?.issuer !== issuer)
      throw badResponse('The discovery document is not that of the configured issuer')
    const url = typeof document.jwks_uri === 'string' ? URL.parse(document.jwks_uri) : null
    if (url && isSafeUrl(url, this.settings.allowInsecureHttp)) return url.href
    throw badResponse('The discovery document has no https jwks_uri')
  }

  async #get(url: string, deadline: Deadline): Promise<Fields | undefined> {
    const answer = await this.transport
      .send({ name: 'keys', method: 'GET', url }, deadline)
      .catch((error: unknown) => {
        if (!hasReason(error, 'iam_unavailable')) throw error
      })
    if (answer?.status === 200) return parseJsonObject(answer.body)
    const cause = answer ? `HTTP ${answer.status}` : 'no answer'
    throw unavailable(
      `The keys of the ID token's issuer could not be fetched (${cause})`,
      FAILURE_PAUSE_MS / 1000,
    )
  }
}
