import { unavailable, type ScopedTokenError } from '../model/errors'
import { parseJsonObject, type Fields } from '../util/checks'
import { Deadline } from '../util/deadline'
import { isSafeUrl } from '../util/url'
import type { Discovery } from './discovery'
import { badIssuerResponse, FAILURE_PAUSE_SECONDS, isTemporaryStatus } from './issuer-errors'
import type { IssuerTransport } from './issuer-transport'

// A login fetches the discovery document, and its ID token needs the keys up to this much later.
const LOGIN_DISCOVERY_MS = 10 * 60_000
// RFC 7517 gives a key set its own media type. Some servers offer only that one, and others only plain JSON.
const ACCEPT_KEYS = { Accept: 'application/json, application/jwk-set+json' }

interface KeySettings {
  jwksUri: string | undefined
  timeoutMs: number
  allowInsecureHttp: boolean
}

/** The error for keys that arrive too late. The default timeout error would blame the IAM. */
export function keysTimeout(): ScopedTokenError {
  return unavailable('The issuer of the ID token did not send its keys in time')
}

/** Fetches one issuer's key set, through the issuer's agent and within the limits on time and size. */
export class KeyFetcher {
  #isFirstFetch = true

  constructor(
    private readonly discovery: Discovery,
    private readonly transport: IssuerTransport,
    private readonly settings: KeySettings,
  ) {}

  async fetch(): Promise<Fields | undefined> {
    const deadline = new Deadline(this.settings.timeoutMs, keysTimeout)
    const url = this.settings.jwksUri ?? (await this.#discoverKeyUrl())
    const { status, body } = await this.transport.send({ method: 'GET', url, headers: ACCEPT_KEYS }, deadline)
    if (status === 200) return parseJsonObject(body)
    const problem = `The keys of the ID token's issuer could not be fetched (HTTP ${status})`
    // Keys are public, so a 403 comes from a proxy or firewall on the way, and may pass.
    if (isTemporaryStatus(status) || status === 403) throw unavailable(problem, FAILURE_PAUSE_SECONDS)
    throw badIssuerResponse(problem, 'jwksUri in idTokens')
  }

  /** Every fetch but the first reads the discovery document again, because the keys may have moved. */
  async #discoverKeyUrl(): Promise<string> {
    const maxAgeMs = this.#isFirstFetch ? LOGIN_DISCOVERY_MS : 0
    this.#isFirstFetch = false
    const { jwks_uri: address } = await this.discovery.document(maxAgeMs)
    const url = typeof address === 'string' ? URL.parse(address) : null
    if (url && isSafeUrl(url, this.settings.allowInsecureHttp)) return url.href
    throw badIssuerResponse('The discovery document has no https jwks_uri', 'jwksUri in idTokens')
  }
}
