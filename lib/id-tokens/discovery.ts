import { unavailable, type ScopedTokenError } from '../model/errors'
import { parseJsonObject, type Fields } from '../util/checks'
import { Deadline } from '../util/deadline'
import { printable } from '../util/redact'
import { SharedCall } from '../util/shared-call'
import { trace } from '../util/trace'
import { badIssuerResponse, FAILURE_PAUSE_SECONDS, isTemporaryStatus, PROVIDER } from './issuer-errors'
import type { IssuerTransport } from './issuer-transport'
import type { IdTokenIssuer } from './issuers'

// Anyone can open the login route, so a provider that is down must not be asked once per request.
const RETRY_PAUSE_MS = 1000
const OPTIONS_TO_CHECK =
  'issuer in idTokens, and set discoveryUrl there if the document is at another address'

/** The error for a provider that is too slow. The default timeout error would blame the IAM. */
export function providerTimeout(timeoutMs: number): ScopedTokenError {
  return unavailable(`${PROVIDER.name} did not respond within ${timeoutMs} ms`)
}

/** One issuer's discovery document, which the ID token verifier and the sign-in router share. */
export class Discovery {
  readonly #fetches = new SharedCall(() => this.#fetch(), RETRY_PAUSE_MS)

  constructor(
    private readonly issuer: IdTokenIssuer,
    private readonly transport: IssuerTransport,
    private readonly timeoutMs: number,
  ) {}

  /** Returns the last good document if it is younger than `maxAgeMs`, and otherwise fetches it. */
  document(maxAgeMs: number): Promise<Fields> {
    const good = this.#fetches.lastSuccess
    return (good && good.began.ageMs < maxAgeMs ? good : this.#fetches.join()).result
  }

  async #fetch(): Promise<Fields> {
    const { issuer, discoveryUrl } = this.issuer
    const url = discoveryUrl ?? `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`
    const deadline = new Deadline(this.timeoutMs, providerTimeout)
    const { status, body } = await this.transport.send({ method: 'GET', url, server: PROVIDER }, deadline)
    if (status !== 200) {
      const problem = `The identity provider's discovery document could not be fetched (HTTP ${status})`
      if (isTemporaryStatus(status)) throw unavailable(problem, FAILURE_PAUSE_SECONDS)
      throw badIssuerResponse(problem, OPTIONS_TO_CHECK)
    }
    const document = parseJsonObject(body)
    if (!document)
      throw badIssuerResponse("The identity provider's discovery document is not JSON", OPTIONS_TO_CHECK)
    if (document.issuer === issuer) return document

    const named = printable(JSON.stringify(document.issuer ?? null), [])
    trace('discovery document: expected the issuer %j, got %s', issuer, named)
    throw badIssuerResponse('The discovery document is not that of the configured issuer', OPTIONS_TO_CHECK)
  }
}
