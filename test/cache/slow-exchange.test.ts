import { holdingFirstAnswer } from '../support/fake-iam'
import { result, startWorld } from '../support/harness'

// In each test, the IAM has granted an exchange for the shop, and its response is still on its way.
let world, auth, token, slow, finish
beforeEach(async () => {
  world = await startWorld()
  const proxy = await holdingFirstAnswer(world.iam.url)
  ;[auth, token] = [world.auth({ authUrl: proxy.url, timeoutMs: 30_000 }), world.token()]
  slow = result(auth.exchange(token, world.inShop))
  await proxy.answered
  finish = async () => {
    world.iam.calls.length = 0
    proxy.release()
    return `${await slow} after ${world.iam.calls.length}`
  }
})

// A route with another age limit does not join the slow exchange.
const overtake = (scope) => auth.exchange(token, scope, { maxAgeSeconds: 60 })

test('a slow exchange does not undo a later refusal of its scope', async () => {
  world.iam.grant(world.staff, world.shop, [])
  expect(await result(overtake(world.inShop))).toBe('scope_denied')
  expect(await finish()).toMatch(/^scope_denied/)
})

test('a slow exchange is not repeated after a refusal of another scope', async () => {
  expect(await result(overtake(world.inBilling))).toBe('scope_denied')
  expect(await finish()).toBe('ok after 0')
})

test('a slow exchange that was invalidated is not repeated if a newer entry is cached', async () => {
  await auth.invalidateUser((await overtake(world.inOffice)).user.id)
  await overtake(world.inShop)
  expect(await finish()).toBe('ok after 0')
})
