// A rolling deploy: the release and this code, side by side on one Redis.
import { execFileSync, spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import supertest from 'supertest'
import { eventually, onCleanup, result } from '../support/harness'
import { oneSecond, secret, useFleet } from '../support/redis'
import { startChild, stopChild, waitUntil } from './rig/processes'

const RELEASE = '35c3b65'
const root = path.resolve(__dirname, '../..')
const hasHistory = spawnSync('git', ['cat-file', '-e', RELEASE], { cwd: root }).status === 0

;(hasHistory ? describe : describe.skip)('beside the release', () => {
  const fleet = useFleet()
  let folder

  beforeAll(() => {
    folder = mkdtempSync(path.join(tmpdir(), 'scoped-token-release-'))
    const input = execFileSync('git', ['archive', RELEASE, 'lib', 'package.json', 'tsconfig.json'], {
      cwd: root,
    })
    execFileSync('tar', ['-x'], { cwd: folder, input })
    symlinkSync(path.join(root, 'node_modules'), path.join(folder, 'node_modules'))
    execFileSync(path.join(root, 'node_modules/.bin/tsc'), ['--noCheck'], { cwd: folder })
  })
  afterAll(() => rmSync(folder, { recursive: true, force: true }))

  /** An instance of the release in its own process, with the two methods that the tests call. */
  async function released(options = {}) {
    const settings = {
      authUrl: fleet.iam.url,
      redisUrl: fleet.redis.url,
      scope: fleet.inShop,
      secret,
      folder,
      options,
    }
    const child = startChild(process.execPath, [
      require.resolve('./redis-instance'),
      JSON.stringify(settings),
    ])
    onCleanup(() => stopChild(child))
    const port = await waitUntil('the release', () => /port (\d+)/.exec(child.output())?.[1])
    const call = async (method, token) => {
      const { body } = await supertest(`http://127.0.0.1:${port}`)[method]('/').set('X-Auth-Token', token)
      if (body.error) throw { code: body.error.reason }
    }
    return { exchange: (token) => call('get', token), revoke: (token) => call('delete', token) }
  }

  describe.each(['an IAM token', 'an ID token'])('with %s', (kind) => {
    test.each(['old', 'new'])(
      'each takes the verdicts of the other, and hears a logout on the %s',
      async (side) => {
        const { iam, world, inShop, ask } = fleet
        const options = { idTokens: [iam.issuer] }
        const both = [await released(options), await fleet.instance(options)]
        const [leaving, other] = side === 'old' ? both : both.toReversed()
        const [token, bob] = [
          iam[kind === 'an ID token' ? 'mintIdToken' : 'mintToken'](world.user()),
          world.token('bob'),
        ]
        await Promise.all([ask(other, token), ask(other, bob)])
        expect([await ask(leaving, token), await ask(leaving, bob)]).toEqual(['ok after 0', 'ok after 0'])
        const scoped = (await both[1].exchange(token, inShop)).authInfo.token

        await leaving.revoke(token)
        await oneSecond()
        expect(await result(other.exchange(token, inShop))).toBe('invalid_token')
        expect(await result(world.auth().exchange(scoped, inShop))).toBe('invalid_token')
        expect(await result(other.exchange(bob, inShop))).toBe('ok')
      },
    )
  })

  test("a new instance publishes an old one's logout again after a restart", async () => {
    const [options, idToken] = [{ idTokens: [fleet.iam.issuer] }, fleet.iam.mintIdToken(fleet.world.user())]
    await fleet.ask(await fleet.instance(options))
    await (await released(options)).revoke(idToken)
    await oneSecond()
    await fleet.redis.restart()
    await eventually(async () => expect(await fleet.admin.keys('*:ban:*')).toHaveLength(1))
    expect(await fleet.ask(await released(options), idToken)).toBe('invalid_token after 0')
  })

  test('an old instance takes no verdict of one that enforces access rules', async () => {
    await fleet.ask(await fleet.instance({ serviceType: 'reports' }))
    expect(await fleet.ask(await released())).toBe('ok after 1')
  })
})
