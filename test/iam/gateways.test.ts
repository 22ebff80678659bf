import { Agent } from 'node:http'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import express from 'express'
import { startWithProvider } from '../browser/provider'
import { IN_PROJECT, issued, proxyTo, scriptedIam, tokenBody } from '../support/fake-iam'
import { listen, onCleanup, result, startWorld, strategy } from '../support/harness'
import { captureTrace } from '../support/trace'

const COMPRESSIONS = [
  ['gzip', gzipSync],
  ['X-GZIP', gzipSync],
  ['deflate', deflateSync],
  ['br', brotliCompressSync],
]
// These are the first bytes of every zstd frame.
const ZSTD = Buffer.from('28b52ffd', 'hex')
const GOOD_BODY = JSON.stringify(issued(tokenBody()).body)

/** Puts a gateway in front of the test IAM and its provider. `rewrite(call, body)` returns the headers and body to send. */
async function behindGateway(rewrite) {
  const world = await startWorld()
  const gateway = await proxyTo(world.iam.url, async (call, forward, res) => {
    const { status, headers, body } = await forward()
    const [moreHeaders, bytes] = rewrite(call, body.replace(`${world.iam.issuer.issuer}/jwks`, jwksUri))
    res.writeHead(status, { ...headers, ...moreHeaders }).end(bytes)
  })
  const jwksUri = `${gateway.origin}/idp/jwks`
  const discoveryUrl = `${gateway.origin}/idp/.well-known/openid-configuration`
  const auth = world.auth({ authUrl: gateway.url, idTokens: [{ ...world.iam.issuer, discoveryUrl }] })

  /** Uses the discovery document, the keys and each call of the IAM, with successes and refusals. */
  async function expectAllToWork() {
    const idToken = world.iam.mintIdToken(world.user())
    expect([
      await result(auth.exchange(idToken, world.inShop)),
      await result(auth.exchange(idToken, world.inBilling)),
      await result(auth.exchange('unknown', world.inShop)),
      await result(auth.listScopes(idToken)),
      await result(auth.revoke(idToken)),
    ]).toEqual(['ok', 'scope_denied', 'invalid_token', 'ok', 'ok'])
    expect(gateway.calls.filter(({ url }) => url.startsWith('/idp/'))).toHaveLength(2)
  }
  return { calls: gateway.calls, expectAllToWork }
}

/** Returns the error of an exchange with an IAM that always sends this response. */
async function errorFor(status, encoding, bytes) {
  const headers = { 'Content-Encoding': encoding, 'X-Subject-Token': 'scoped' }
  const iam = await scriptedIam((_call, res) => void res.writeHead(status, headers).end(bytes))
  return strategy({ authUrl: iam.url })
    .exchange('token', IN_PROJECT)
    .catch((error) => error)
}

test('every request names the encoding and the media types that it wants, and every POST its length', async () => {
  const { calls, expectAllToWork } = await behindGateway((_call, body) => [{}, body])
  await expectAllToWork()
  for (const { method, url, headers, body } of calls) {
    expect(headers['accept-encoding']).toBe('identity')
    expect(headers.accept).toBe(
      url.endsWith('/jwks') ? 'application/json, application/jwk-set+json' : 'application/json',
    )
    if (method === 'POST') expect(headers['content-length']).toBe(String(Buffer.byteLength(body)))
  }
})

test.each(['application/jwk-set+json', 'application/json'])(
  'keys that are offered only as %s are fetched',
  async (type) => {
    const { iam, auth, user, inShop } = await startWorld()
    const keys = await (await fetch(`${iam.issuer.issuer}/jwks`)).text()
    const jwksUri = await listen(express().use((_req, res) => res.format({ [type]: () => res.send(keys) })))
    const app = auth({ idTokens: [{ ...iam.issuer, jwksUri }] })
    expect(await result(app.exchange(iam.mintIdToken(user()), inShop))).toBe('ok')
  },
)

describe('everything works behind a gateway that', () => {
  test.each(COMPRESSIONS)('compresses with %s although told not to', async (encoding, compress) => {
    const gateway = await behindGateway((_call, body) => [{ 'Content-Encoding': encoding }, compress(body)])
    await gateway.expectAllToWork()
  })

  test.each(['gzip', 'br', 'UTF-8', 'identity', ''])('labels a plain body as %j', async (encoding) => {
    await (await behindGateway((_call, body) => [{ 'Content-Encoding': encoding }, body])).expectAllToWork()
  })

  test('adds a byte order mark', async () => {
    await (await behindGateway((_call, body) => [{}, `\ufeff${body}`])).expectAllToWork()
  })
})

describe('a compressed response', () => {
  test.each(COMPRESSIONS)('in %s may grow to 1 MB and no further', async (encoding, compress) => {
    const ofSize = (bytes) => errorFor(201, encoding, compress(GOOD_BODY.padEnd(bytes)))
    expect(await ofSize(2 ** 20)).toMatchObject({ user: { name: 'picker' } })
    expect(await ofSize(2 ** 20 + 1)).toMatchObject({
      status: 502,
      message: expect.stringContaining('over 1 MB'),
    })
  })

  test.each([
    ['in zstd', 201, 'zstd', ZSTD],
    ['in zstd, with a refusal', 401, 'zstd', ZSTD],
    ['that is cut short', 201, 'gzip', gzipSync(GOOD_BODY).subarray(0, -9)],
    ['that is compressed twice', 201, 'gzip, br', brotliCompressSync(gzipSync(GOOD_BODY))],
  ])('%s is a 502 that names the cause', async (_what, ...response) => {
    expect(await errorFor(...response)).toMatchObject({
      status: 502,
      message: expect.stringContaining('is compressed'),
    })
  })

  test.each([429, 503])('that cannot be read is still an outage if its status is %i', async (status) => {
    expect(await errorFor(status, 'zstd', ZSTD)).toMatchObject({ code: 'iam_unavailable' })
  })

  test.each([
    [
      "an IAM's error in XML",
      '<error><code>IAM.0067</code><message>No luck</message></error>',
      'invalid_token',
    ],
    ["a gateway's throttling in XML", '<error><code>APIGW.0308</code>No luck</error>', 'iam_unavailable'],
    ["a web server's error in HTML", '<html><h1>No luck</h1></html>', 'iam_bad_response'],
  ])('with %s means what it means uncompressed', async (_what, body, code) => {
    const trace = captureTrace()
    expect(await errorFor(401, 'gzip', gzipSync(body))).toMatchObject({ code })
    expect(trace.join('\n')).toContain('No luck')
  })
})

describe("a call to the provider's token endpoint", () => {
  /** Begins a login. `finish()` completes it, and `respond(res, tokens)` then responds for the token endpoint. */
  async function beginLogin(site, respond) {
    const browser = site.newBrowser()
    const picker = await browser.open('/a')
    const tokens = { token_type: 'Bearer', access_token: 'x', id_token: site.acceptLogin(picker) }
    site.provider.respond = (res) => respond(res, tokens)
    return { finish: async () => (await browser.pickAccount(picker)).status }
  }

  test('sends each header once, and reads a compressed response', async () => {
    let sent
    const login = await beginLogin(await startWithProvider(), (res, tokens) => {
      sent = res.req.headersDistinct
      res.set('Content-Encoding', 'gzip').end(gzipSync(JSON.stringify(tokens)))
    })
    expect(await login.finish()).toBe(200)
    expect(sent).toMatchObject({
      accept: ['application/json'],
      'accept-encoding': ['identity'],
      'user-agent': [expect.any(String)],
    })
  })

  test('uses a new socket, because an idle one may be dead', async () => {
    const [site, sockets] = [await startWithProvider(), new Set()]
    const respond = (res, tokens) => (sockets.add(res.socket), res.json(tokens))
    for (let count = 0; count < 3; count++) expect(await (await beginLogin(site, respond)).finish()).toBe(200)
    expect(sockets.size).toBe(3)
  })

  test('is not sent again if it gets an old socket anyway, and that closes without a response', async () => {
    const agent = new Agent({ keepAlive: true })
    onCleanup(() => agent.destroy())
    // Like an agent that wraps another, this one does not show its idle sockets.
    const wrapper = { keepAlive: true, addRequest: (...request) => agent.addRequest(...request) }
    const site = await startWithProvider({ strategy: { agent: wrapper } })
    const login = await beginLogin(site, (res) => res.socket.resetAndDestroy())
    expect([await login.finish(), site.provider.redeemed.length]).toEqual([503, 1])
  })

  test.each(['client_secret_basic', 'client_secret_post'])(
    'with %s leaves the secret out of the trace, and the media type in it',
    async (clientAuthMethod) => {
      const [clientSecret, trace] = ['open: sesame & co', captureTrace()]
      const site = await startWithProvider({ options: { clientSecret, clientAuthMethod } })
      const error = { error: 'invalid_client', error_description: `Not ${clientSecret} as application/json` }
      await (await beginLogin(site, (res) => res.status(401).json(error))).finish()
      expect(trace.join('\n')).toContain('Not [cut] as application/json')
    },
  )
})
