import { eventually, sleep } from '../support/harness'
import { linkTo, oneSecond, useFleet } from '../support/redis'
import { describeWithRelease, useRelease } from '../support/release'
import { serveStream, twoChecks } from '../support/streams'

const fleet = useFleet()
const { instance, ask } = fleet

/** Has the instance cache the user, and then takes the user's role away at the IAM. Returns the user's id. */
async function removeRole(auth) {
  const { user } = await auth.exchange(fleet.token, fleet.inShop)
  fleet.iam.grant(fleet.world.staff, fleet.world.shop, [])
  return user.id
}

test('invalidateUser reaches another instance, and a new one, and spares other users', async () => {
  const [one, two, bob] = [await instance(), await instance(), fleet.world.token('bob')]
  await ask(one, bob)
  const id = await removeRole(one)
  expect(await ask(two)).toBe('ok after 0')
  await (await instance()).invalidateUser(id)
  await oneSecond()
  for (const auth of [await instance(), one, two]) {
    expect([await ask(auth), await ask(auth, bob)]).toEqual([
      expect.stringMatching(/^scope_denied/),
      'ok after 0',
    ])
  }
})

test("invalidateUser clears the user's remembered refusal on another instance", async () => {
  const [one, two] = [await instance(), await instance()]
  const { user } = await one.exchange(fleet.token, fleet.world.inOffice)
  fleet.iam.grant(fleet.world.staff, fleet.world.shop, [])
  expect(await ask(two)).toMatch(/^scope_denied/)
  fleet.iam.grant(fleet.world.staff, fleet.world.shop, ['reader'])
  await one.invalidateUser(user.id)
  await oneSecond()
  expect(await ask(two)).toBe('ok after 1')
})

test('while Redis is down, invalidateUser works on its own instance, and on the others afterwards', async () => {
  const [link, onEvent] = [await linkTo(fleet.redis), jest.fn()]
  const [one, two] = [await instance({ url: link.url, onEvent }), await instance()]
  await ask(two)
  const { user } = await one.exchange(fleet.token, fleet.inShop)
  fleet.iam.grant(fleet.world.staff, fleet.world.shop, ['reader'])
  const rolesAt = async (auth) => (await auth.exchange(fleet.token, fleet.inShop)).user.roles
  link.cut()
  await one.invalidateUser(user.id)
  expect([await rolesAt(one), await rolesAt(two)]).toEqual([['reader'], ['member', 'reader']])
  expect(onEvent).toHaveBeenCalledWith(expect.objectContaining({ type: 'store_error' }))
  link.mend()
  await eventually(async () => expect(await rolesAt(two)).toEqual(['reader']))
})

test('a stream on an otherwise idle instance ends at a logout on another', async () => {
  const [one, two] = [await instance(), await instance()]
  const stream = await (await serveStream(one, fleet.inShop))(fleet.token)
  // After ten idle seconds, an instance reads the log only once a minute.
  await sleep(11_000)
  expect([stream.isOpen, fleet.iam.calls.length]).toEqual([true, 1])
  await two.revoke(fleet.token)
  expect(await stream.ended()).toBe('ScopedTokenError invalid_token')
})

test('a stream outlasts an outage of Redis, and ends after invalidateUser on another instance', async () => {
  const link = await linkTo(fleet.redis)
  const [one, two] = [await instance({ url: link.url }), await instance()]
  const stream = await (await serveStream(one, fleet.inShop))(fleet.token)
  link.cut()
  await two.invalidateUser(await removeRole(two))
  await twoChecks()
  await twoChecks()
  expect(stream.isOpen).toBe(true)
  link.mend()
  expect(await stream.ended()).toBe('ScopedTokenError scope_denied')
})

describeWithRelease('beside release 0.3.0', () => {
  const startRelease = useRelease('0.3.0')

  test('invalidateUser reaches it', async () => {
    const send = await startRelease({
      authUrl: fleet.iam.url,
      redisUrl: fleet.redis.url,
      scope: fleet.inShop,
    })
    const auth = await instance()
    expect((await send('get', fleet.token)).status).toBe(200)
    await auth.invalidateUser(await removeRole(auth))
    await oneSecond()
    expect((await send('get', fleet.token)).status).toBe(403)
  })
})
