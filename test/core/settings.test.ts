import { Agent } from 'node:http'
import { ScopedTokenStrategy } from 'passport-scoped-token'
import { IN_PROJECT } from '../support/fake-iam'
import { result, strategy } from '../support/harness'

const authUrl = 'https://iam.example.com'
const issuer = {
  issuer: 'https://idp.example.com',
  audience: 'app',
  identityProvider: 'ACME',
  protocol: 'oidc',
}

test.each([
  ['authUrl', undefined],
  ['authUrl', ''],
  ['authUrl', '/v3'],
  ['authUrl', 'https:/iam.example.com'],
  ['authUrl', 'ftp://iam.example.com'],
  ['authUrl', 'http://iam.example.com'],
  ['authUrl', 'http://127.0.0.1.example.com'],
  ['authUrl', 'https://user:SECRET@iam.example.com'],
  ['authUrl', 'https://iam.example.com/v3?x=1'],
  ['authUrl', 'https://iam.example.com/v2.0'],
  ['authUrl', 'https://iam.example.com/v3/auth/tokens'],
  ['allowedDomains', []],
  ['allowedDomains', 'd-1'],
  ['allowedDomains', [undefined]],
  ['allowedDomain', ['d-1']],
  ['allowLocalUsers', 'false'],
  ['allowInsecureHttp', 1],
  ['tokenFrom', []],
  ['tokenFrom', 'header'],
  ['name', ''],
  ['catalog', null],
  ['timeoutMs', 0],
  ['timeoutMs', NaN],
  ['timeoutMs', Infinity],
  ['timeoutMs', '5000'],
  ['maxConcurrentCalls', 0],
  ['maxQueuedCalls', 1.5],
  ['agent', {}],
  ['cache', true],
  ['cache', { ttl: 5 }],
  ['cache', { ttlSeconds: 0 }],
  ['cache', { ttlSeconds: NaN }],
  ['cache', { maxEntries: Infinity }],
  ['cache', { staleSeconds: -1 }],
  ['cache', { store: new Map() }],
  ['failWithError', 'yes'],
  ['onEvent', console],
  ['scope', {}],
  ['idTokens', issuer],
  ['idTokens', [{ ...issuer, audience: undefined }]],
  ['idTokens', [{ ...issuer, issuer: 'http://idp.example.com' }]],
  ['idTokens', [{ ...issuer, jwksUri: 'http://idp.example.com/keys' }]],
])('a wrong %s throws and is named: %#', (name, value) => {
  const construct = () => new ScopedTokenStrategy({ authUrl, [name]: value })
  expect(construct).toThrow(name)
  expect(construct).not.toThrow('SECRET')
})

test.each([
  { optional: 1 },
  { maxAgeSeconds: -1 },
  { maxAgeSeconds: NaN },
  { assignProperty: '' },
  { session: false },
])('the route option %j throws and is named', (options) =>
  expect(() => strategy({ authUrl }).requireScope(IN_PROJECT, options)).toThrow(Object.keys(options)[0]),
)

test.each([
  ['iam.example.com', 'https://iam.example.com:443'],
  ['iam.example.com:5000/v3', 'https://iam.example.com:5000'],
  [' https://iam.example.com/v3/ ', 'https://iam.example.com:443'],
  ['https://example.com/identity/', 'https://example.com:443/identity'],
  ['https://example.com:8443/identity/v3', 'https://example.com:8443/identity'],
  ['http://localhost:5000', 'http://localhost:5000'],
  ['http://[::1]:5000/v3', 'http://::1:5000'],
  ['http://keystone.example.com', 'http://keystone.example.com:80'],
])('the authUrl %j means %s', async (url, base) => {
  const allowInsecureHttp = url.includes('keystone')
  // This agent notes where a request would go, and opens no socket.
  let target
  const agent = Object.assign(new Agent(), {
    protocol: `${base.split(':')[0]}:`,
    defaultPort: base.startsWith('https') ? 443 : 80,
  })
  agent.addRequest = (request, { host, port }) => {
    target = `${request.protocol}//${host}:${port}${request.path}`
    throw new Error('stop here')
  }
  await result(
    strategy({ authUrl: url, agent, allowInsecureHttp, timeoutMs: 50 }).exchange('token', IN_PROJECT),
  )
  expect(target).toBe(`${base}/v3/auth/tokens?nocatalog=true`)
})
