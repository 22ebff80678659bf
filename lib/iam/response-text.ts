/** Extracts the text of a response that is safe to log. A server may echo anything that it was sent, tokens included. */

import { isRecord, parseJsonObject } from '../util/checks'
import { printable, redact } from '../util/redact'
import type { Call, HttpResponse } from './http'

const REQUEST_ID = /^(req-)?[\da-f-]{8,64}$/i
const PUBLIC_HEADER = /^(accept|content-type|user-agent|x-idp-id|openstack-identity-access-rules)$/i
const MESSAGE_FIELD = /^(error|(error_?)?(code|msg|message|description)|title|details?|faultstring)$/i
const MAX_MARKUP_LENGTH = 16_000
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'", nbsp: ' ' }

/** Returns the IAM's request id. It goes into events, so it must look like an id and repeat nothing that was sent. */
export function requestIdOf({ headers }: HttpResponse, call: Call): string | null {
  const id = headers['x-openstack-request-id'] ?? headers['x-iam-trace-id'] ?? headers['x-request-id']
  if (typeof id !== 'string' || !REQUEST_ID.test(id)) return null
  return printable(id, secretsOf(call, headers)) === id ? id : null
}

/** Returns the server's own error message without tokens. It is only for the debug trace and the `check` command. */
export function messageOf({ body, headers }: HttpResponse, call: Call): string {
  const json = parseJsonObject(body)
  const words = json ? [...new Set(wordsInJson(json))].join(' | ') : wordsInMarkup(body)
  // The query of a redirect to a login page holds that login's secrets.
  const target = headers.location ? `Redirect to ${headers.location.replace(/[?#].*/, '')}` : ''
  // Apache's OpenID Connect module states its reason only in this header.
  const challenge = /error_description="([^"]*)"/.exec(headers['www-authenticate'] ?? '')?.[1] ?? ''
  return redact(`${target} ${challenge} ${words}`, secretsOf(call, headers)) || '(no message)'
}

function wordsInJson(fields: object, depth = 0): string[] {
  return Object.entries(fields).flatMap(([key, value]: [string, unknown]) => {
    // Keystone's response to unmet MFA rules has no message.
    if (key === 'required_auth_methods') return 'MFA rules ask for more sign-in methods'
    if (typeof value === 'string') return MESSAGE_FIELD.test(key) ? value : []
    return typeof value === 'object' && value !== null && depth < 3 ? wordsInJson(value, depth + 1) : []
  })
}

function wordsInMarkup(body: string): string {
  return body
    .slice(0, MAX_MARKUP_LENGTH)
    .replace(/<(script|style)\b[^]*?(<\/\1>|$)|<!\[CDATA\[|\]\]>|<[^<>]*>/gi, ' ')
    .replace(/&(?:#(\d{1,5}|x[\da-f]{1,4})|(\w+));/gi, (entity, code?: string, name?: string) => {
      if (code) return String.fromCharCode(Number(`0${code}`))
      return name && Object.hasOwn(ENTITIES, name) ? String(ENTITIES[name]) : entity
    })
}

function secretsOf({ headers = {}, body = '' }: Call, responseHeaders: HttpResponse['headers']): string[] {
  const sent = Object.entries(headers).flatMap(([name, value]) =>
    PUBLIC_HEADER.test(name) ? [] : secretsInHeader(value),
  )
  const received = [responseHeaders['x-subject-token'], responseHeaders['openstack-auth-receipt']].flat()
  return [...sent, ...secretsInBody(body), ...received.filter((value) => value !== undefined)]
}

/** A provider may quote the client secret of a Basic header after decoding it. */
function secretsInHeader(value: string): string[] {
  if (!value.startsWith('Basic ')) return [value.replace(/^Bearer /, '')]
  const encoded = value.slice('Basic '.length)
  // The id and the secret are form-encoded, and a colon joins them.
  const pair = Buffer.from(encoded, 'base64').toString().replace(':', '=')
  return [encoded, pair.slice(pair.indexOf('=') + 1), ...new URLSearchParams(pair).values()]
}

/** In an exchange only the token is secret. The scope stays visible, because the reader of the message needs it. */
function secretsInBody(body: string): string[] {
  const json = parseJsonObject(body)
  if (!json) return [body, ...new URLSearchParams(body).values()]
  const identity = isRecord(json.auth) ? json.auth.identity : undefined
  const token = isRecord(identity) && isRecord(identity.token) ? identity.token.id : undefined
  return [typeof token === 'string' ? token : body]
}
