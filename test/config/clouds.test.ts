import { rmSync } from 'node:fs'
import { inspect } from 'node:util'
import { optionsFromEnvironment } from 'passport-scoped-token/config'
import { SAVED_FORMS, scratchFolder } from './files'

const folder = scratchFolder()
const authUrl = 'https://keystone.example/v3'
const entry = (body: string): string => `clouds:\n  prod: ${body}\n`

beforeEach(() => {
  jest.spyOn(process, 'cwd').mockReturnValue(folder.path('cwd'))
  // Found first, so that no file of the machine that runs the tests is read.
  folder.write('cwd/secure.yaml', '')
  folder.write('cwd/clouds-public.yaml', '')
})
afterEach(() => jest.restoreAllMocks())

function options(env: Record<string, string> = {}) {
  return optionsFromEnvironment({ OS_CLOUD: 'prod', HOME: folder.path('home'), ...env })
}

function optionsFrom(content: string | Buffer, env?: Record<string, string>) {
  folder.write('cwd/clouds.yaml', content)
  return options(env)
}

const TYPICAL = `# Zugang für die Produktion
shared: &shared
  auth_url: ${authUrl}
  password: secret
clouds:
  prod:
    auth:
      <<: *shared
      project_name: Büro
      project-domain-id: 0123
`

test.each(SAVED_FORMS)('reads a file saved with %s, and takes no credentials', (_, save) => {
  const scope = { project: { name: 'Büro', domain: { id: '0123' } } }
  expect(optionsFrom(save(TYPICAL))).toStrictEqual({ authUrl, scope })
})

test.each(['12345678901234567890123456789012', '12e45', '0x1f', '1.10', 'no'])('keeps the id %s', (id) => {
  expect(optionsFrom(entry(`{ auth_url: ${authUrl}, project_id: ${id} }`)).scope).toEqual({ project: { id } })
})

test('with OS_CLOUD, variables do not change the entry', () => {
  const env = { OS_AUTH_URL: 'https://other.example', OS_PROJECT_ID: 'other' }
  expect(optionsFrom(entry(`{ auth_url: ${authUrl}, project_id: }`), env)).toStrictEqual({ authUrl })
})

test('without OS_CLOUD, no file is used', () => {
  expect(() => optionsFrom(TYPICAL, { OS_CLOUD: '' })).toThrow('set OS_AUTH_URL or OS_CLOUD')
})

test('secure.yaml is laid over the entry, and auth wins over the top level', () => {
  folder.write('cwd/secure.yaml', entry('{ auth: { project_id: b, password: secret } }'))
  const content = entry(`{ project_id: top, auth: { auth_url: ${authUrl}, project_id: a } }`)
  expect(optionsFrom(content)).toStrictEqual({ authUrl, scope: { project: { id: 'b' } } })
  const OS_CLIENT_SECURE_FILE = folder.write('other.yaml', entry('{ auth: { project_id: c } }'))
  expect(options({ OS_CLIENT_SECURE_FILE }).scope).toEqual({ project: { id: 'c' } })
})

describe('the search', () => {
  const platform = process.platform
  afterEach(() => Object.defineProperty(process, 'platform', { value: platform }))

  test.each([
    ['linux', ['xdg/openstack', 'home/.config/openstack', 'site/openstack']],
    ['darwin', ['home/Library/Application Support/openstack', 'home/.config/openstack']],
    ['win32', ['local/OpenStack/openstack', 'home/.config/openstack', 'site/OpenStack/openstack']],
  ])("follows openstacksdk's order on %s", (value, folders) => {
    Object.defineProperty(process, 'platform', { value })
    const [xdg, local, site] = [folder.path('xdg'), folder.path('local'), folder.path('site')]
    const env = { XDG_CONFIG_HOME: xdg, XDG_CONFIG_DIRS: site, LOCALAPPDATA: local, ProgramData: site }
    const files = ['cwd', ...folders].flatMap((at) =>
      ['yaml', 'yml', 'json'].map((end) => `${at}/clouds.${end}`),
    )
    for (const file of files) folder.write(file, JSON.stringify({ clouds: { prod: { auth_url: file } } }))
    for (const file of files) {
      expect(options(env).authUrl).toBe(file)
      rmSync(folder.path(file))
    }
  })

  test('OS_CLIENT_CONFIG_FILE comes first, and has to exist', () => {
    const OS_CLIENT_CONFIG_FILE = folder.write('own.yaml', entry('{ auth_url: own.example }'))
    expect(optionsFrom(TYPICAL, { OS_CLIENT_CONFIG_FILE }).authUrl).toBe('own.example')
    rmSync(OS_CLIENT_CONFIG_FILE)
    expect(() => options({ OS_CLIENT_CONFIG_FILE })).toThrow('own.yaml does not exist')
  })

  test('stops at the first file, even if the cloud is in a later one', () => {
    folder.write('home/.config/openstack/clouds.yaml', TYPICAL)
    expect(() => optionsFrom('# Nothing yet\n')).toThrow(/cwd.clouds.yaml: there is no such entry/)
  })
})

describe('profiles and regions', () => {
  test.each([
    ['{ profile: otc }', '', 'https://iam.eu-de.otc.t-systems.com/v3'],
    ['{ cloud: otc, region_name: eu-nl }', '', 'https://iam.eu-nl.otc.t-systems.com/v3'],
    ['{ profile: otc }', 'eu-nl', 'https://iam.eu-nl.otc.t-systems.com/v3'],
    ['{ profile: otc-swiss }', '', 'https://iam-pub.eu-ch2.sc.otc.t-systems.com/v3'],
    [`{ profile: otc, auth: { auth_url: ${authUrl} } }`, '', authUrl],
    [`{ profile: unknown, auth: { auth_url: ${authUrl} } }`, '', authUrl],
    [`{ auth_url: x, regions: [a, { name: b, values: { auth: { auth_url: ${authUrl} } } }] }`, 'b', authUrl],
  ])('%s in the region %j gives %s', (body, OS_REGION_NAME, expected) => {
    expect(optionsFrom(entry(body), { OS_REGION_NAME }).authUrl).toBe(expected)
  })

  test('clouds-public.yaml wins over a built-in profile', () => {
    folder.write('cwd/clouds-public.yaml', `public-clouds:\n  otc: { auth: { auth_url: ${authUrl} } }`)
    expect(optionsFrom(entry('{ profile: otc }')).authUrl).toBe(authUrl)
  })
})

test.each<[string, Record<string, string>, string]>([
  [TYPICAL, { OS_CLOUD: 'constructor' }, 'there is no such entry'],
  ['clouds: [prod]', {}, 'clouds must be a map'],
  [entry(''), {}, 'set auth_url or profile'],
  [entry('{ auth: [a] }'), {}, 'auth must be a map'],
  [entry('{ auth_url: [a] }'), {}, 'auth_url must be text'],
  [entry('{ profile: unknown }'), {}, 'the profile is not otc or otc-swiss'],
  [entry('{ profile: otc, regions: { a: b } }'), {}, 'regions must be a list'],
  [entry('{ profile: otc }'), { OS_REGION_NAME: 'eu-ch2' }, 'OS_REGION_NAME is not one of its regions'],
  [entry('{ profile: otc, verify: False }'), {}, 'verify turns TLS verification off'],
])('refuses %j with %j', (content, env, message) => {
  expect(() => optionsFrom(content, env)).toThrow(message)
})

test.each([
  '*hunter2',
  '!hunter2',
  '!hunter2!x y',
  '@hunter2',
  '"hunter2',
  '"\\uhunter2"',
  '|hunter2',
  'hunter2: x',
])('an error about the password %s gives its line and not its text', (password) => {
  let error: unknown
  try {
    optionsFrom(`clouds:\n  prod:\n    password: ${password}`)
  } catch (thrown) {
    error = thrown
  }
  expect(inspect(error)).toMatch(/clouds.yaml has .* at line 3/)
  expect(inspect(error)).not.toContain('hunter')
})
