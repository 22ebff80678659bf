import http, { type IncomingHttpHeaders, type IncomingMessage } from 'node:http'
import https from 'node:https'
import { isRecord } from '../model/checks'
import type { Deadline } from '../model/deadline'
import { badResponse, unavailable, type ScopedTokenError } from '../model/errors'
import type { ScopedTokenEvent } from '../model/events'
import type { Monitor } from '../model/monitor'

const MAX_BODY_BYTES = 1024 * 1024
// Room for the longest token, which Node's default of 16 KB does not leave.
const MAX_HEADER_BYTES = 64 * 1024
const REQUEST_ID = /^(req-)?[\da-f-]{8,64}$/i

export interface Call {
  name: Extract<ScopedTokenEvent, { type: 'iam_call' }>['call']
  method: 'GET' | 'POST' | 'DELETE'
  url: string
  headers?: Record<string, string>
  body?: string
}

export interface Answer {
  status: number
  headers: IncomingHttpHeaders
  body: string
}

/**
 * One HTTP request, bounded in time and size. It is built on `node:http`, because `fetch` forwards tokens
 * across redirects and quotes header values in its errors.
 */
export class Transport {
  readonly #ownAgents = {
    http: new http.Agent({ keepAlive: true, timeout: 30_000 }),
    https: new https.Agent({ keepAlive: true, timeout: 30_000 }),
  }
  #closed = false

  constructor(
    private readonly agent: http.Agent | undefined,
    private readonly monitor: Monitor,
  ) {}

  async send(call: Call, deadline: Deadline): Promise<Answer> {
    if (this.#closed) throw unavailable('This app is shutting down')
    if (deadline.remainingMs === 0) throw deadline.error()
    const startedAt = performance.now()
    let request: http.ClientRequest | undefined
    let answer: Answer | undefined
    try {
      const answered = new Promise<Answer>((resolve, reject) => {
        request = this.#open(call)
        request.on('error', reject)
        request.on('response', (response) => void readAnswer(response).then(resolve, reject))
        request.end(call.body)
      }).catch((error: unknown) => Promise.reject(explain(error)))
      answer = await deadline.race<Answer>(answered)
      return answer
    } catch (error) {
      request?.destroy()
      throw error
    } finally {
      this.monitor.iamCall({
        call: call.name,
        status: answer?.status ?? null,
        durationMs: performance.now() - startedAt,
        requestId: answer ? requestIdOf(answer, call) : null,
      })
    }
  }

  /** The app's own agent is the app's to destroy. */
  close(): void {
    this.#closed = true
    this.#ownAgents.http.destroy()
    this.#ownAgents.https.destroy()
  }

  #open({ url, method, headers }: Call): http.ClientRequest {
    const secure = url.startsWith('https:')
    return (secure ? https : http).request(url, {
      method,
      headers: { Accept: 'application/json', 'User-Agent': 'passport-scoped-token', ...headers },
      agent: this.agent ?? this.#ownAgents[secure ? 'https' : 'http'],
      maxHeaderSize: MAX_HEADER_BYTES,
    })
  }
}

class TooLarge extends Error {}

async function readAnswer(response: IncomingMessage): Promise<Answer> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length
    if (size > MAX_BODY_BYTES) throw new TooLarge()
    chunks.push(chunk)
  }
  return {
    status: response.statusCode ?? 0,
    headers: response.headers,
    body: Buffer.concat(chunks).toString(),
  }
}

/** Keeps nothing of the error but its code: a message may quote what was sent or received. */
function explain(error: unknown): ScopedTokenError {
  if (error instanceof TooLarge) return badResponse('The answer of the identity service is over 1 MB')
  const code = isRecord(error) && typeof error.code === 'string' ? error.code : ''
  if (/CERT|SIGNATURE|^ERR_(TLS|SSL)_|^EPROTO$/.test(code)) {
    return badResponse(`TLS to the identity service failed (${code}); a private CA goes in the option agent`)
  }
  if (code === 'ERR_INVALID_PROTOCOL')
    return badResponse('The option agent is for another protocol than the URL')
  if (code.startsWith('HPE_')) return badResponse(`The identity service sent malformed HTTP (${code})`)
  return unavailable(
    `The identity service could not be reached (${/^[A-Z_]+$/.test(code) ? code : 'no code'})`,
  )
}

/** The only text from the IAM that is logged, so it must look like an id and echo nothing that we sent. */
function requestIdOf({ headers }: Answer, call: Call): string | null {
  const id = headers['x-openstack-request-id'] ?? headers['x-iam-trace-id'] ?? headers['x-request-id']
  if (typeof id !== 'string' || !REQUEST_ID.test(id)) return null
  const secrets = JSON.stringify([call.headers, call.body, headers['x-subject-token']])
  return secrets.includes(id.replace('req-', '')) ? null : id
}
