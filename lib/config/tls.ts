import { X509Certificate } from 'node:crypto'
import { Agent } from 'node:https'
import { fileError, readText } from '../files/text'
import { configError, type Settings } from './settings'

/** The same as for the default agent. */
const IDLE_SOCKET_MS = 30_000

const YES = /^(true|yes|on|1)$/i
const NO = /^(false|no|off|0)$/i

/** An agent that trusts the configured CA and no other, or undefined where there is none. */
export function agentOf(settings: Settings, home: string): Agent | undefined {
  const verify = settings.get('verify') ?? 'true'
  if (NO.test(verify) || YES.test(settings.get('insecure') ?? '')) {
    const [key, cacert] = [NO.test(verify) ? 'verify' : 'insecure', 'cacert'].map((key) =>
      settings.spell(key),
    )
    throw configError(
      settings.origin,
      `${key} turns TLS verification off, so anyone on the network could forge a user; remove it and set ${cacert}`,
    )
  }

  // openstacksdk also takes the path of a CA as the value of `verify`.
  const path = settings.get('cacert') ?? (YES.test(verify) ? undefined : verify)
  if (path === undefined) return undefined
  return new Agent({
    keepAlive: true,
    timeout: IDLE_SOCKET_MS,
    ca: readCertificates(path.replace(/^~(?=[/\\])/, () => home)),
  })
}

/** Node ignores a CA that it cannot parse, and every request would then fail with no hint why. */
function readCertificates(path: string): string {
  const pem = readText(path)
  try {
    new X509Certificate(pem)
  } catch {
    throw fileError(path, 'holds no certificate in PEM format')
  }
  return pem
}
