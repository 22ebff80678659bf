import { isRecord } from '../util/checks'
import { badResponse, unavailable, type ScopedTokenError } from '../model/errors'
import type { Call } from './http'

const UNTRUSTED = 'its TLS certificate is not trusted'
// Causes that do not go away by themselves, and so get 502 instead of 503. The first match is used.
const LASTING_CAUSES: [RegExp, string][] = [
  [/^BODY_TOO_LARGE$/, 'its response is over 1 MB'],
  [/^BODY_UNREADABLE$/, 'its response is compressed, and is not valid gzip, deflate or br'],
  [/^HPE_HEADER_OVERFLOW$/, 'the headers of its response are over 64 KB'],
  [/^HPE_/, 'it sent malformed HTTP'],
  [/^ERR_INVALID_PROTOCOL$/, 'the option agent is for another protocol than the URL'],
  [/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/, "its TLS certificate is out of date by this machine's clock"],
  [/^ERR_TLS_CERT_ALTNAME_INVALID$/, 'its TLS certificate is for another host name'],
  [/^UNABLE_TO_GET_ISSUER_CERT$/, `${UNTRUSTED}, because this app has its issuing CA but not that CA's root`],
  [
    /SELF_SIGNED|^UNABLE_TO_(GET_ISSUER|VERIFY)|^CERT_UNTRUSTED$/,
    `${UNTRUSTED}; a private CA goes in the option agent, and so does an issuing CA that the server leaves out`,
  ],
  [/ALERT_CERTIFICATE_REQUIRED/, 'it wants a TLS client certificate, in the option agent'],
  [/ALERT_UNKNOWN_CA/, 'it does not trust the TLS client certificate in the option agent'],
  [/CERT|SIGNATURE|^INVALID_(CA|PURPOSE)$/, 'its TLS certificate is not acceptable'],
  [/^ERR_(TLS|SSL)_|^EPROTO$/, 'the TLS handshake failed, as it does on a port that speaks plain http'],
]

/** Returns the code of a network error. The message is not used, because it may quote what was sent or received. */
export function codeOf(error: unknown): string {
  const code = isRecord(error) ? error.code : undefined
  return typeof code === 'string' && /^[A-Z\d_/]+$/.test(code) ? code : 'no code'
}

/** The error for a call that got no complete response. */
export function networkError(code: string, { server }: Call): ScopedTokenError {
  const name = server?.name ?? 'The identity service'
  const cause = LASTING_CAUSES.find(([codes]) => codes.test(code))?.[1]
  if (cause === undefined) return unavailable(`${name} could not be reached (${code})`)
  return badResponse(`${name} cannot be used (${code}): ${cause}`, server?.options)
}
