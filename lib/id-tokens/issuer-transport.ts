import type { Agent } from 'node:http'
import type { Call, HttpResponse } from '../iam/http'
import type { Transport } from '../iam/transport'
import type { Deadline } from '../util/deadline'
import { ScopedTokenError } from '../model/errors'
import { printable } from '../util/redact'
import { trace } from '../util/trace'
import { ISSUER } from './issuer-errors'

// A timer can fire this much too early. With so little time left, trying another agent is pointless.
const TIMER_SLACK_MS = 20

/**
 * Sends requests to one issuer. An issuer without its own `agent` is tried with the strategy's agent and without
 * it, because that agent may be a proxy that the issuer needs too, or may trust only the IAM's private CA.
 */
export class IssuerTransport {
  /** The agents in the order in which they are tried. Null is the default agent. */
  #agents: Call['agent'][]

  constructor(
    private readonly transport: Transport,
    issuersAgent: Agent | undefined,
    strategysAgent: Agent | undefined,
  ) {
    this.#agents = issuersAgent || !strategysAgent ? [issuersAgent] : [strategysAgent, null]
  }

  /**
   * A GET is tried with each agent until one gets a 200. A POST holds secrets, so it uses only the first. It is also
   * sent only once, because a provider may end the whole grant when it gets a code or a refresh token twice.
   */
  async send(request: Omit<Call, 'name'>, deadline: Deadline): Promise<HttpResponse> {
    const call: Call = { server: ISSUER, ...request, name: 'keys' }
    if (call.method !== 'GET')
      return this.transport.send({ ...call, agent: this.#agents[0], mustNotRepeat: true }, deadline)

    let response: HttpResponse | undefined
    let failure: ScopedTokenError | undefined
    for (const agent of this.#agents) {
      try {
        response = await this.transport.send({ ...call, agent }, deadline)
        if (response.status === 200) break
      } catch (error) {
        if (!(error instanceof ScopedTokenError)) throw error
        trace('%s, %s an agent: %s', printable(call.url, []), agent ? 'with' : 'without', error.message)
        failure ??= error
      }
      // The failed agent moves to the end, because an agent that hangs leaves no time for the other.
      this.#agents = [...this.#agents.filter((other) => other !== agent), agent]
      if (deadline.remainingMs < TIMER_SLACK_MS) break
    }
    if (!response) throw failure ?? deadline.error()
    return response
  }
}
