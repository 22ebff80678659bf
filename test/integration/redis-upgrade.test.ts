// A rolling deploy: the release and this code, side by side on one Redis.
import { eventually, result } from '../support/harness'
import { oneSecond, useFleet } from '../support/redis'
import { describeWithRelease, useRelease } from '../support/release'

describeWithRelease('beside the release', () => {
  const fleet = useFleet()
  const startRelease = useRelease()

  /** An instance of the release, with the two methods that the tests call. */
  async function released(options = {}) {
    const { iam, redis, inShop } = fleet
    const send = await startRelease({ authUrl: iam.url, redisUrl: redis.url, scope: inShop, options })
    const call = async (method, token) => {
      const { body } = await send(method, token)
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
