import { IN_PROJECT, issued, scriptedIam, tokenBody } from '../support/fake-iam'
import { strategy } from '../support/harness'

const at = (region, url, visibility = 'public') => ({ interface: visibility, region, url })
const catalog = [
  { type: 'compute', endpoints: [at('eu-de', 'de'), at('eu-nl', 'nl'), at('eu-de', 'inside', 'internal')] },
  { type: 'dns', endpoints: [at('*', 'everywhere'), at('eu-nl', 'dns-nl')] },
  { type: 'identity', endpoints: [at('*', 'iam')] },
  { type: 'image', endpoints: [] },
]

async function authInfoWith(options) {
  const iam = await scriptedIam(() => issued(tokenBody({ catalog })))
  return (await strategy({ authUrl: iam.url, ...options }).exchange('token', IN_PROJECT)).authInfo
}

test.each([
  ['compute', { region: 'eu-nl' }, 'nl'],
  ['compute', { interface: 'internal' }, 'inside'],
  ['dns', { region: 'eu-de' }, 'everywhere'],
  ['dns', { region: 'eu-nl' }, 'dns-nl'],
  ['identity', undefined, 'iam'],
])('%s with %j is at %s', async (type, filter, url) => {
  expect((await authInfoWith({ catalog: true })).endpoint(type, filter)).toBe(url)
})

test.each([
  ['compute', undefined, 'several regions'],
  ['compute', { region: 'eu-ch2' }, 'no public endpoint of type "compute" in region "eu-ch2"'],
  ['image', undefined, 'no public endpoint of type "image"'],
  ['compute', { regions: 'eu-de' }, 'unknown option "regions"'],
])('%s with %j throws', async (type, filter, message) => {
  const authInfo = await authInfoWith({ catalog: true })
  expect(() => authInfo.endpoint(type, filter)).toThrow(message)
})

test('a look-up says so when the catalog is off', async () => {
  const authInfo = await authInfoWith({})
  expect(() => authInfo.endpoint('identity')).toThrow('catalog: true')
})
