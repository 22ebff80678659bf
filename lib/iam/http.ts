import type { Agent, IncomingHttpHeaders } from 'node:http'
import type { ScopedTokenEvent } from '../model/events'

/** One HTTP request to the IAM or to an OpenID Connect provider. */
export interface Call {
  /** The name in `iam_call` events. */
  name: Extract<ScopedTokenEvent, { type: 'iam_call' }>['call']
  method: 'GET' | 'POST' | 'DELETE'
  url: string
  headers?: Record<string, string>
  body?: string
  /** Replaces the strategy's `agent`. Null selects the agent that a strategy has by default. */
  agent?: Agent | null
  /** How network errors describe the server. Default: the IAM. */
  server?: Server
  /** Set if another call follows when this one is refused. The pacer then counts that call instead. */
  hasFallback?: boolean
  /** Set if sending the call twice does harm. It is then not sent again after a socket has closed without a response. */
  mustNotRepeat?: boolean
}

/** The words that an error message uses for a server. */
export interface Server {
  /** The subject of a sentence, such as `The identity provider`. */
  name: string
  /** The options that the operator should check if the server cannot be used. */
  options: string
}

export interface HttpResponse {
  status: number
  headers: IncomingHttpHeaders
  body: string
}
