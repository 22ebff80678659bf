import { isRecord, parseJsonObject } from '../util/checks'
import { unavailable, type ScopedTokenError } from '../model/errors'
import type { HttpResponse } from './http'

const THROTTLED = /^(IAM\.0012|APIGW?\.0308)$/
// OTC's gateway also refuses for reasons of its own, such as an unknown path or a blocked address.
const NOT_ABOUT_THE_TOKEN = /^APIGW?\.(?!030[1257]$)/
const MAX_RETRY_AFTER_SECONDS = 300

/** Whether the response is a refusal by an IAM. A wrong `authUrl` can lead to other servers with the same statuses. */
export function isIamRefusal(response: HttpResponse): boolean {
  if (![400, 401, 403, 404].includes(response.status)) return false
  const code = errorCodeOf(response)
  return code !== undefined && !NOT_ABOUT_THE_TOKEN.test(code)
}

/** Whether Keystone asks for another factor (MFA). Unlike its other refusals, this one has no `error` field. */
export function isMfaReceipt({ status, headers, body }: HttpResponse): boolean {
  return status === 401 && ('openstack-auth-receipt' in headers || isRecord(parseJsonObject(body)?.receipt))
}

/** Whether Keystone refuses an exchange because the token is scoped and `allow_rescope_scoped_token` is false. */
export function isRescopeRefusal({ status, body }: HttpResponse): boolean {
  return status === 403 && body.includes('rescope a scoped token')
}

/** Returns the error for a response that reports an outage or throttling, and undefined for any other. */
export function outageIn(response: HttpResponse): ScopedTokenError | undefined {
  const { status } = response
  if (status < 400) return undefined
  const code = errorCodeOf(response)
  const throttled = status === 429 || THROTTLED.test(code ?? '')
  // OTC responds with 410 while a region fails over.
  const failing = status >= 500 || status === 408 || (status === 410 && code !== undefined)
  if (!throttled && !failing) return undefined
  const problem = `The identity service is ${throttled ? 'throttling this app' : 'failing'} (HTTP ${status})`
  return unavailable(problem, Math.max(1, Math.ceil(retryAfterMs(response) / 1000)))
}

/** `Retry-After` is a number of seconds or a date. */
export function retryAfterMs({ headers }: HttpResponse): number {
  const value = headers['retry-after'] ?? ''
  const waitMs = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()
  return waitMs > 0 ? Math.min(waitMs, MAX_RETRY_AFTER_SECONDS * 1000) : 0
}

/** Reads the code from an error in Keystone's shape, OTC's, a mix of both, or XML. The message may quote the token. */
function errorCodeOf({ body }: HttpResponse): string | undefined {
  const json = parseJsonObject(body)
  if (json) {
    const inner = isRecord(json.error) ? json.error : {}
    // Many other APIs also put `error.code` in a 404. Keystone's 404 has a title as well.
    if (inner.code === 404 && inner.title === undefined) return undefined
    const code = json.error_code ?? inner.error_code ?? inner.code
    return typeof code === 'string' || typeof code === 'number' ? String(code) : undefined
  }
  const start = body.slice(0, 4096)
  if (!/^\s*</.test(start) || /<(!doctype )?html/i.test(start) || !/<\w{0,20}error/i.test(start))
    return undefined
  return /\b(IAM|APIGW?)\.\d{4}/.exec(start)?.[0] ?? 'xml'
}
