import { execFileSync, spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import supertest from 'supertest'
import { startChild, stopChild, waitUntil } from '../integration/rig/processes'
import { onCleanup } from './harness'
import { secret } from './redis'

/** The commit of each released version. */
export const RELEASES = { '0.1.0': '35c3b65', '0.2.0': 'c5432e9', '0.3.0': '23c1cde' }
const root = path.resolve(__dirname, '../..')

const hasHistory = Object.values(RELEASES).every(
  (commit) => spawnSync('git', ['cat-file', '-e', commit], { cwd: root }).status === 0,
)

/** Skipped in a clone that lacks the history. */
export const describeWithRelease = hasHistory ? describe : describe.skip

/** Builds a release before the tests. Returns a function that returns the folder of that package. */
export function useReleaseBuild(version) {
  let folder
  beforeAll(() => {
    folder = mkdtempSync(path.join(tmpdir(), 'scoped-token-release-'))
    const files = ['lib', 'package.json', 'tsconfig.json']
    execFileSync('tar', ['-x'], {
      cwd: folder,
      input: execFileSync('git', ['archive', RELEASES[version], ...files], { cwd: root }),
    })
    symlinkSync(path.join(root, 'node_modules'), path.join(folder, 'node_modules'))
    execFileSync(path.join(root, 'node_modules/.bin/tsc'), ['--noCheck'], { cwd: folder })
  })
  afterAll(() => rmSync(folder, { recursive: true, force: true }))
  return () => folder
}

/** Builds a release. Returns a function that starts an instance of it on Redis, in its own process. */
export function useRelease(version = '0.1.0') {
  const folderOf = useReleaseBuild(version)
  return async (settings) => {
    const script = require.resolve('../integration/redis-instance')
    const child = startChild(process.execPath, [
      script,
      JSON.stringify({ ...settings, secret, folder: folderOf() }),
    ])
    onCleanup(() => stopChild(child))
    const port = await waitUntil('the release', () => /port (\d+)/.exec(child.output())?.[1])
    return (method, token) => supertest(`http://127.0.0.1:${port}`)[method]('/').set('X-Auth-Token', token)
  }
}
