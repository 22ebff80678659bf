import http from 'node:http'
import https from 'node:https'
import { agentOptions } from '../util/agent'
import type { Deadline } from '../util/deadline'
import { unavailable } from '../model/errors'
import type { Monitor } from '../model/monitor'
import { trace } from '../util/trace'
import { readBody } from './response-body'
import { messageOf, requestIdOf } from './response-text'
import type { Call, HttpResponse } from './http'
import { codeOf, networkError } from './network-error'

// Node's default of 16 KB is too small for the longest tokens.
const MAX_HEADER_BYTES = 64 * 1024
const DEFAULT_HEADERS = {
  // With text/html or a wildcard here, Apache's OpenID Connect module would redirect to a login instead of refusing.
  Accept: 'application/json',
  // Without this header, a server may choose any compression.
  'Accept-Encoding': 'identity',
  'User-Agent': 'passport-scoped-token',
}

/** A request without a response: the error's code, and whether the server had closed the kept-alive socket. */
interface Failure {
  code: string
  wasDeadSocket: boolean
}

/**
 * Sends HTTP requests, with limits on time and size. It is built on `node:http`, because `fetch` forwards tokens
 * across redirects and quotes header values in its errors.
 */
export class Transport {
  readonly #ownAgents: { http?: http.Agent; https?: http.Agent } = {}
  #closed = false

  constructor(
    private readonly agent: http.Agent | undefined,
    private readonly monitor: Pick<Monitor, 'iamCall'>,
  ) {}

  async send(call: Call, deadline: Deadline): Promise<HttpResponse> {
    const agent = (call.agent === undefined ? this.agent : call.agent) ?? this.#ownAgent(call.url)
    // A call that cannot be repeated gets a new socket, because an idle one may be dead.
    if (call.mustNotRepeat) dropIdleSockets(agent, call.url)
    let outcome = await this.#attempt(call, agent, deadline)
    if ('code' in outcome && outcome.wasDeadSocket && !call.mustNotRepeat) {
      // This is safe even for a single-use SAML response. If the IAM has consumed it, it is lost either way.
      dropIdleSockets(agent, call.url)
      outcome = await this.#attempt(call, agent, deadline)
    }
    if ('code' in outcome) throw networkError(outcome.code, call)
    if (outcome.status >= 300 && trace.enabled)
      trace('%s got HTTP %d: %s', call.name, outcome.status, messageOf(outcome, call))
    return outcome
  }

  /** Closes the strategy's own sockets. An agent that the app passed in stays open. */
  close(): void {
    this.#closed = true
    this.#ownAgents.http?.destroy()
    this.#ownAgents.https?.destroy()
  }

  async #attempt(call: Call, agent: http.Agent, deadline: Deadline): Promise<HttpResponse | Failure> {
    if (this.#closed) throw unavailable('This app is shutting down')
    if (deadline.remainingMs === 0) throw deadline.error()
    const startedAt = performance.now()
    const abort = new AbortController()
    let response: HttpResponse | undefined
    try {
      const outcome = await deadline.race(request(call, agent, abort.signal))
      if ('status' in outcome) response = outcome
      return outcome
    } finally {
      if (!response) abort.abort()
      this.monitor.iamCall({
        call: call.name,
        status: response?.status ?? null,
        durationMs: performance.now() - startedAt,
        requestId: response ? requestIdOf(response, call) : null,
      })
    }
  }

  #ownAgent(url: string): http.Agent {
    const scheme = schemeOf(url)
    const { Agent, globalAgent } = { http, https }[scheme]
    return (this.#ownAgents[scheme] ??= new Agent(agentOptions(globalAgent)))
  }
}

function schemeOf(url: string): 'http' | 'https' {
  return /^https:/i.test(url) ? 'https' : 'http'
}

function request(call: Call, agent: http.Agent, signal: AbortSignal): Promise<HttpResponse | Failure> {
  let isSilentOldSocket = (): boolean => false
  return new Promise<HttpResponse>((resolve, reject) => {
    const outgoing = { http, https }[schemeOf(call.url)].request(call.url, {
      method: call.method,
      // Node ignores the case of a header's name, so the call's `accept` replaces the default `Accept`.
      headers: { ...DEFAULT_HEADERS, ...call.headers },
      agent,
      signal,
      maxHeaderSize: MAX_HEADER_BYTES,
      ...trustOptions(agent),
    })
    outgoing.on('socket', (socket) => {
      const readBefore = socket.bytesRead
      isSilentOldSocket = () => outgoing.reusedSocket && socket.bytesRead === readBefore
    })
    outgoing.on('error', reject)
    outgoing.on('response', (response) => {
      const { statusCode: status = 0, headers } = response
      readBody(response).then((body) => resolve({ status, headers, body }), reject)
    })
    outgoing.end(call.body)
  }).catch((error: unknown) => {
    const code = codeOf(error)
    return { code, wasDeadSocket: /^(ECONNRESET|ECONNABORTED|EPIPE)$/.test(code) && isSilentOldSocket() }
  })
}

/**
 * Trusts each CA in the agent's `ca` even without its root. The agent's own options override this. An agent with
 * revocation lists is left alone, because only a chain that reaches the root can show that an issuing CA is revoked.
 */
function trustOptions(agent: http.Agent): https.AgentOptions {
  const { options } = agent as { options?: https.AgentOptions }
  return options?.ca && !options.crl ? { allowPartialTrustChain: true } : {}
}

/** Whatever closed one idle socket, such as a restart or a firewall, has most likely closed the others too. */
function dropIdleSockets(agent: Partial<http.Agent>, url: string): void {
  const { hostname, port } = new URL(url)
  const server = `${hostname.replace(/^\[|\]$/g, '')}:${port || { http: 80, https: 443 }[schemeOf(url)]}:`
  for (const [pool, sockets = []] of Object.entries(agent.freeSockets ?? {})) {
    if (pool.startsWith(server)) for (const socket of [...sockets]) socket.destroy()
  }
}
