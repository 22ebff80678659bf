import { generateKeyPairSync, randomUUID, sign, X509Certificate } from 'node:crypto'
import { request } from 'node:http'
import { createServer } from 'node:https'
import { listen } from './harness'

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)))
  const { length } = body
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff]
  return Buffer.concat([Buffer.from([tag, ...size]), body])
}
const sequence = (...parts) => der(0x30, ...parts)
const oid = (hex) => der(0x06, Buffer.from(hex, 'hex'))

const ECDSA_WITH_SHA256 = sequence(oid('2a8648ce3d040302'))
const LONG_AGO = der(0x17, '000101000000Z')
const FAR_AHEAD = '491231000000Z'

function signed(content, key) {
  return sequence(content, ECDSA_WITH_SHA256, der(0x03, [0], sign('sha256', content, key)))
}

/** Issues a certificate, which is self-signed without an `issuer`. Node cannot, and the unit tests need no other tool. */
export function certificate({ issuer, isCa = false, address = [127, 0, 0, 1], notAfter = FAR_AHEAD } = {}) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' })
  const name = sequence(der(0x31, sequence(oid('550403'), der(0x0c, randomUUID()))))
  const basicConstraints = sequence(oid('551d13'), der(0x04, sequence(der(0x01, [0xff]))))
  const subjectAltName = sequence(oid('551d11'), der(0x04, sequence(der(0x87, address))))
  const content = sequence(
    ...[der(0xa0, der(0x02, [2])), der(0x02, [1]), ECDSA_WITH_SHA256, issuer?.name ?? name],
    ...[sequence(LONG_AGO, der(0x17, notAfter)), name, publicKey.export({ type: 'spki', format: 'der' })],
    der(0xa3, sequence(isCa ? basicConstraints : subjectAltName)),
  )
  return { name, key, cert: new X509Certificate(signed(content, issuer?.key ?? key)).toString() }
}

/** Returns a CA's revocation list. It is empty, or it revokes every certificate that the CA has issued here. */
export function revocationList(ca, revokesAll = false) {
  const revoked = revokesAll ? [sequence(sequence(der(0x02, [1]), LONG_AGO))] : []
  const content = sequence(ECDSA_WITH_SHA256, ca.name, LONG_AGO, der(0x17, FAR_AHEAD), ...revoked)
  const lines = signed(content, ca.key)
    .toString('base64')
    .match(/.{1,64}/g)
  return ['-----BEGIN X509 CRL-----', ...lines, '-----END X509 CRL-----\n'].join('\n')
}

/**
 * Puts https in front of a server on loopback. Returns the new URL, and the server's certificate as `ca`. The server
 * also sends the certificates in `chain`.
 */
export async function behindTls(url, { chain = [], ...fields } = {}) {
  const target = new URL(url)
  const identity = certificate(fields)
  const cert = [identity, ...chain].map((it) => it.cert).join('')
  const server = createServer({ key: identity.key, cert }, (req, res) => {
    const { method, headers } = req
    const forwarded = request(new URL(req.url, target), { method, headers, agent: false }, (answer) =>
      answer.pipe(res.writeHead(answer.statusCode, answer.headers)),
    )
    req.pipe(forwarded.on('error', () => res.destroy()))
  })
  const origin = await listen(undefined, server)
  return { url: origin.replace('http', 'https') + target.pathname, ca: identity.cert }
}
