import { execFileSync } from 'node:child_process'
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { examplesIn, inspectApi } from './api'
import { brokenLinks, pagesIn } from './links'

const INSTALL_MS = 900_000
const root = path.resolve(__dirname, '../..')
const scratch = realpathSync(mkdtempSync(path.join(tmpdir(), 'scoped-token-package-')))
const { devDependencies } = JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'))
let tarball

function run(cwd, command, args, env = {}) {
  try {
    return execFileSync(command, args, {
      cwd,
      env: { ...process.env, FORCE_COLOR: '0', ...env },
      encoding: 'utf8',
      stdio: 'pipe',
    }).trim()
  } catch (error) {
    throw new Error(`${command} ${args.join(' ')}\n${error.stdout}\n${error.stderr}`, { cause: error })
  }
}

const tool = (cwd, name, args, env?) => run(cwd, path.join(root, 'node_modules/.bin', name), args, env)

function install(name, source, others = []) {
  const folder = path.join(scratch, name)
  cpSync(path.join(__dirname, 'consumer'), folder, { recursive: true })
  writeFileSync(path.join(folder, 'package.json'), '{ "private": true }')
  const pinned = others.map((it) => `${it}@${devDependencies[it]}`)
  run(folder, 'npm', ['install', '--prefer-offline', source, ...pinned], { npm_config_allow_git: 'all' })
  return folder
}

/** A repository of the working tree as it is, committed or not. */
function gitUrl() {
  const repository = path.join(scratch, 'repository')
  for (const file of run(root, 'git', ['ls-files', '--cached', '--others', '--exclude-standard']).split(
    '\n',
  )) {
    if (existsSync(path.join(root, file))) cpSync(path.join(root, file), path.join(repository, file))
  }
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com']
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Copy']])
    run(repository, 'git', args)
  return `git+file://${repository}`
}

beforeAll(() => {
  run(root, 'npm', ['pack', '--pack-destination', scratch])
  tarball = path.join(scratch, readdirSync(scratch)[0])
}, INSTALL_MS)
afterAll(() => rmSync(scratch, { recursive: true, force: true }))

test('publint and attw pass', () => {
  expect(tool(root, 'publint', ['run', '--strict', tarball])).toContain('All good')
  expect(tool(root, 'attw', [tarball])).toContain('No problems found')
})

test('no page in the tarball links to a file or a heading that is not in it', () => {
  run(scratch, 'tar', ['-xzf', tarball])
  const unpacked = path.join(scratch, 'package')
  expect(existsSync(path.join(unpacked, 'docs/reference/errors.md'))).toBe(true)
  expect(brokenLinks(unpacked)).toEqual([])
})

describe.each([
  ['tarball', () => tarball],
  ['git URL', gitUrl],
])('installed from a %s', (name, source) => {
  let consumer
  beforeAll(() => void (consumer = install(name.replace(' ', '-'), source(), ['jest'])), INSTALL_MS)

  test('it runs by require, and its main entry loads no optional part', () => {
    expect(run(consumer, 'node', ['by-require.cjs'])).toBe('alice []')
  })

  test('it runs by import, with the same classes', () => {
    expect(run(consumer, 'node', ['by-import.mjs'])).toBe('alice true true')
  })

  test('oidc and otc load by require and by import, without openid-client', () => {
    expect(existsSync(path.join(consumer, 'node_modules/openid-client'))).toBe(false)
    expect(JSON.parse(run(consumer, 'node', ['entries.mjs', 'oidc', 'otc']))).toEqual({
      oidc: ['oidcSignIn'],
      otc: ['temporaryCredentials'],
    })
  })

  test('it runs in a Jest without configuration', () => {
    expect(JSON.parse(run(consumer, 'npx', ['jest', '--json'])).numPassedTests).toBe(1)
  })
})

describe('in a TypeScript app', () => {
  const documents = [
    'README.md',
    'SECURITY.md',
    ...pagesIn(path.join(root, 'docs')).map((it) => `docs/${it}`),
  ].map((file) => [file, readFileSync(path.join(root, file), 'utf8')])
  const blocks = (text, language) =>
    [...text.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map((it) => it[1])
  const STRICT = ['--noEmit', '--strict', '--module', 'nodenext', '--types', 'node']
  let consumer

  beforeAll(() => {
    const types = [
      'node',
      'express',
      'passport',
      'express-session',
      'passport-jwt',
      'passport-http-bearer',
      'passport-local',
      'ws',
    ].map((it) => `@types/${it}`)
    const samplesUse = [
      '@aws-sdk/client-s3',
      'connect-redis',
      'express-session',
      'graphql',
      'openid-client',
      'redis',
      'ioredis',
      'pino',
      'prom-client',
      '@nestjs/common',
      '@nestjs/passport',
      'jest',
      'ts-jest',
      'typescript',
    ]
    consumer = install('typescript', tarball, [...types, ...samplesUse])
  }, INSTALL_MS)

  test('the types compile beside its own Express.User, with library checks on', () => {
    const entries = ['audit', 'config', 'oidc', 'otc', 'policy', 'redis', 'testing', 'websso'].map(
      (it) => `export * from 'passport-scoped-token/${it}'`,
    )
    writeFileSync(path.join(consumer, 'entries.mts'), entries.join('\n'))
    expect(
      tool(consumer, 'tsc', [...STRICT, '--exactOptionalPropertyTypes', 'types.ts', 'entries.mts']),
    ).toBe('')
  })

  /** Compiles each sample as a module of its own, and returns the compiler's complaints. */
  function compile(folder, samples) {
    mkdirSync(path.join(consumer, folder))
    const files = samples.map(({ name, code }) => {
      writeFileSync(path.join(consumer, folder, `${name}.mts`), code)
      return `${folder}/${name}.mts`
    })
    return tool(consumer, 'tsc', [...STRICT, '--skipLibCheck', '--experimentalDecorators', ...files])
  }

  test(
    'every sample of the README and the docs compiles',
    () => {
      const samples = documents.flatMap(([file, text]) =>
        blocks(text, 'ts').map((code, index) => ({
          name: `${file.replaceAll('/', '-')}-${index + 1}`,
          code,
        })),
      )
      expect(samples.map(({ name }) => name)).toEqual(
        expect.arrayContaining(['README.md-1', 'docs-guides-guard-an-api.md-1']),
      )
      // A sample that declares types for other modules is compiled alone, so that no other sample depends on it.
      const declaring = samples.filter(({ code }) => /^declare (global|module)/m.test(code))
      const others = samples.filter((it) => !declaring.includes(it))
      expect(compile('samples', others)).toBe('')
      for (const sample of declaring) expect(compile(sample.name, [sample])).toBe('')
    },
    INSTALL_MS,
  )

  test('the documented declaration is enough to type req.user and req.authInfo', () => {
    const page = readFileSync(path.join(root, 'docs/reference/methods.md'), 'utf8')
    const declaration = blocks(page, 'ts').find((it) => it.includes('declare global'))
    const code = `import express from 'express'
      ${declaration}
      express().get('/', (req) => {
        const token: string | undefined = req.authInfo?.token
        const roles: string[] | undefined = req.user?.roles
        // @ts-expect-error The type is not any.
        req.authInfo?.other
      })`
    expect(compile('declaration', [{ name: 'types', code }])).toBe('')
  })

  test('every @example in the sources compiles', () => {
    const examples = examplesIn(path.join(root, 'lib'))
    expect(examples.length).toBeGreaterThanOrEqual(25)
    expect(examples.filter(({ code }) => code === undefined)).toEqual([])
    expect(compile('examples', examples)).toBe('')
  })

  test('every exported function, class and method has an @example, and every type that they name is exported', () => {
    expect(inspectApi(path.join(consumer, 'node_modules/passport-scoped-token'))).toEqual({
      withExample: expect.arrayContaining([
        'ScopedTokenStrategy',
        'ScopedTokenStrategy.revoke',
        'oidcSignIn',
      ]),
      withoutExample: [],
      unexportedTypes: [],
    })
  })

  test('the documented Jest setting lets ID tokens and oidcSignIn work', () => {
    const [config] = blocks(readFileSync(path.join(root, 'docs/guides/test-your-app.md'), 'utf8'), 'js')
    writeFileSync(path.join(consumer, 'jest.config.js'), config)
    const report = run(consumer, 'npx', ['jest', '--json', 'in-jest'], { WITH_ID_TOKEN: '1' })
    expect(JSON.parse(report).numPassedTests).toBe(2)
  })
})
