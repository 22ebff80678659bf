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

/** Node cannot issue a certificate, and the unit tests need no other tool. */
function selfSigned(commonName, address, notAfter) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const ecdsaWithSha256 = sequence(oid('2a8648ce3d040302'))
  const name = sequence(der(0x31, sequence(oid('550403'), der(0x0c, commonName))))
  const subjectAltName = sequence(oid('551d11'), der(0x04, sequence(der(0x87, address))))
  const signed = sequence(
    ...[der(0xa0, der(0x02, [2])), der(0x02, [1]), ecdsaWithSha256, name],
    ...[sequence(der(0x17, '000101000000Z'), der(0x17, notAfter)), name],
    ...[publicKey.export({ type: 'spki', format: 'der' }), der(0xa3, sequence(subjectAltName))],
  )
  const certificate = sequence(signed, ecdsaWithSha256, der(0x03, [0], sign('sha256', signed, privateKey)))
  return {
    cert: new X509Certificate(certificate).toString(),
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
  }
}

/** Puts https, under a CA of its own, in front of a server on loopback. Gives the new URL and that CA. */
export async function behindTls(url, { address = [127, 0, 0, 1], notAfter = '491231000000Z' } = {}) {
  const target = new URL(url)
  const identity = selfSigned(randomUUID(), address, notAfter)
  const server = createServer(identity, (req, res) => {
    const { method, headers } = req
    const forwarded = request(new URL(req.url, target), { method, headers, agent: false }, (answer) =>
      answer.pipe(res.writeHead(answer.statusCode, answer.headers)),
    )
    req.pipe(forwarded.on('error', () => res.destroy()))
  })
  const origin = await listen(undefined, server)
  return { url: origin.replace('http', 'https') + target.pathname, ca: identity.cert }
}
