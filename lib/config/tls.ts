import { X509Certificate } from 'node:crypto'
import { existsSync, readdirSync, statSync } from 'node:fs'
import { Agent, globalAgent } from 'node:https'
import { join } from 'node:path'
import { faultAt, fileError, readText } from '../files/text'
import { agentOptions } from '../util/agent'
import { configError, type Settings } from './settings'

export const YES = /^(true|yes|on|1)$/i
const NO = /^(false|no|off|0)$/i

/** Returns an agent that trusts only the configured CA, or undefined if no CA is configured. */
export function agentOf(settings: Settings, home: string): Agent | undefined {
  const verify = settings.get('verify') ?? 'true'
  if (NO.test(verify) || YES.test(settings.get('insecure') ?? '')) {
    const [key, cacert] = [NO.test(verify) ? 'verify' : 'insecure', 'cacert'].map((key) =>
      settings.nameOf(key),
    )
    throw configError(
      settings.origin,
      `${key} turns TLS verification off, so anyone on the network could forge a user; remove it and set ${cacert}`,
    )
  }

  // openstacksdk also accepts the path of a CA as the value of `verify`.
  const path = settings.get('cacert') ?? (YES.test(verify) ? undefined : verify)
  if (path === undefined) return undefined
  return new Agent({
    ...agentOptions(globalAgent),
    ca: readAuthorities(path.replace(/^~(?=[/\\])/, () => home)),
    // The file may hold only the issuing CA. This is set here too, because the app may use the agent for its own calls.
    allowPartialTrustChain: true,
  })
}

function readAuthorities(path: string): string {
  if (!existsSync(path) || !statSync(path).isDirectory()) return readCertificates(path)

  // Like OpenSSL, trust only the files that are named by a certificate's hash, and skip broken links.
  const files = readdirSync(path)
    .filter((name) => /^[\da-f]{8}\.\d+$/.test(name))
    .map((name) => join(path, name))
    .filter((file) => existsSync(file))
  if (files.length > 0) return files.map(readCertificates).join('\n')
  throw fileError(
    path,
    'is a folder without hashed certificates',
    'run "openssl rehash" on it, or name a PEM file',
  )
}

/** Checks every certificate in a file, because Node silently ignores a damaged one and all that follow it. */
function readCertificates(path: string): string {
  const text = readText(path)
  const starts = Array.from(
    text.matchAll(/^(?!#).*?-BEGIN (?:TRUSTED |X509 )?CERTIFICATE-/gm),
    ({ index }) => index,
  )
  if (starts.length === 0)
    throw fileError(
      path,
      'holds no certificate in PEM format',
      'if it is a DER file, convert it with "openssl x509 -inform der"',
    )
  starts.forEach((start, index) => {
    try {
      new X509Certificate(text.slice(start, starts[index + 1]))
    } catch {
      throw faultAt({ path, text }, start, [
        'a damaged or indented certificate',
        'copy it again, without indentation',
      ])
    }
  })
  return text
}
