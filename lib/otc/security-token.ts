import type { CallContext } from '../iam/call-context'
import { isNoSuchCall, refusesHeader, unexpected, type IamClient } from '../iam/client'
import { readJson, readObject, readText, readTime, unusable } from '../iam/fields'
import { invalidToken, ScopedTokenError } from '../model/errors'

const PATH = '/v3.0/OS-CREDENTIAL/securitytokens'

export interface SecurityToken {
  access: string
  secret: string
  securityToken: string
  expiresAt: number
}

/** OTC's call for a temporary AK/SK. */
export async function fetchSecurityToken(
  iam: IamClient,
  token: string,
  { durationSeconds, policy }: { durationSeconds: number; policy: unknown },
  context: CallContext,
): Promise<SecurityToken> {
  const identity = { methods: ['token'], token: { duration_seconds: durationSeconds }, policy }
  const answer = await iam.post('temporary_credentials', PATH, token, { auth: { identity } }, context)
  if (answer.status === 201 || answer.status === 200) return parseSecurityToken(answer.body)

  if (refusesHeader(answer, token) && !(await iam.validate(token, context))) {
    throw invalidToken('The scoped token has expired or was revoked', 'Call refresh for a new one')
  }
  if (isNoSuchCall(answer)) {
    throw new ScopedTokenError(
      'iam_bad_response',
      `Temporary credentials are OTC's call, and this identity service does not have it (HTTP ${answer.status}). Keystone has none.`,
    )
  }
  if (answer.status === 400) {
    throw new ScopedTokenError(
      'iam_bad_response',
      'The identity service rejected the request for temporary credentials (HTTP 400). The operator should check policy and durationSeconds.',
    )
  }
  if (!refusesHeader(answer, token)) throw unexpected(answer)
  throw new ScopedTokenError(
    'forbidden',
    'The identity service gives you no temporary credentials. Ask an administrator.',
  )
}

function parseSecurityToken(body: string): SecurityToken {
  const credential = readObject(readJson(body).credential, 'credential')
  const expiresAt = readTime(credential.expires_at, 'credential.expires_at')
  if (expiresAt <= Date.now()) throw unusable("credential.expires_at, which is past by this app's clock")
  return {
    access: readText(credential.access, 'credential.access'),
    secret: readText(credential.secret, 'credential.secret'),
    securityToken: readText(credential.securitytoken, 'credential.securitytoken'),
    expiresAt,
  }
}
