import { execFileSync, spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import supertest from 'supertest'
import { startChild, stopChild, waitUntil } from '../integration/rig/processes'
import { onCleanup } from './harness'
import { secret } from './redis'

const RELEASE = '35c3b65'
const root = path.resolve(__dirname, '../..')

/** Skipped in a clone that lacks the history. */
export const describeWithRelease =
  spawnSync('git', ['cat-file', '-e', RELEASE], { cwd: root }).status === 0 ? describe : describe.skip

/** Builds the release. Gives a function that starts an instance of it in its own process. */
export function useRelease() {
  let folder
  beforeAll(() => {
    folder = mkdtempSync(path.join(tmpdir(), 'scoped-token-release-'))
    const files = ['lib', 'package.json', 'tsconfig.json']
    execFileSync('tar', ['-x'], {
      cwd: folder,
      input: execFileSync('git', ['archive', RELEASE, ...files], { cwd: root }),
    })
    symlinkSync(path.join(root, 'node_modules'), path.join(folder, 'node_modules'))
    execFileSync(path.join(root, 'node_modules/.bin/tsc'), ['--noCheck'], { cwd: folder })
  })
  afterAll(() => rmSync(folder, { recursive: true, force: true }))

  return async (settings) => {
    const script = require.resolve('../integration/redis-instance')
    const child = startChild(process.execPath, [script, JSON.stringify({ ...settings, secret, folder })])
    onCleanup(() => stopChild(child))
    const port = await waitUntil('the release', () => /port (\d+)/.exec(child.output())?.[1])
    return (method, token) => supertest(`http://127.0.0.1:${port}`)[method]('/').set('X-Auth-Token', token)
  }
}
