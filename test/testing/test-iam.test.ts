import { startTestIam } from 'passport-scoped-token/testing'
import { result, startWorld } from '../support/harness'

test('the OTC flavour has long tokens, role id "0" and roles that grant nothing', async () => {
  const { iam, auth, token, inShop } = await startWorld('otc')
  const scoped = (await auth().exchange(token(), inShop)).authInfo.token
  expect(scoped).toMatch(/^[A-Za-z0-9+=-]{9120}$/)
  const { roles } = (
    await (
      await fetch(`${iam.url}/auth/tokens`, {
        headers: { 'X-Auth-Token': scoped, 'X-Subject-Token': scoped },
      })
    ).json()
  ).token
  expect(new Set(roles.map(({ id }) => id))).toEqual(new Set(['0']))
  expect(roles.filter(({ name }) => name.startsWith('op_gated_')).length).toBeGreaterThan(20)
})

test.each(['down', 'throttle', 'hang', 'reset'])('the outage %s lasts until it is ended', async (outage) => {
  const { iam, auth, token, inShop } = await startWorld()
  iam.setOutage(outage)
  expect(await result(auth({ timeoutMs: 200 }).exchange(token(), inShop))).toBe('iam_unavailable')
  iam.setOutage(null)
  expect(await result(auth().exchange(token(), inShop))).toBe('ok')
})

test('tokens expire, and grants can be taken away', async () => {
  const { iam, auth, token, user, staff, shop, inShop } = await startWorld()
  expect(await result(auth().exchange(iam.mintToken(user(), { expiresInSeconds: -1 }), inShop))).toBe(
    'invalid_token',
  )
  iam.grant(staff, shop, [])
  expect(await result(auth().exchange(token(), inShop))).toBe('scope_denied')
})

test('mistakes in a set-up name their cause', async () => {
  const { iam, user, staff, shop, inBilling } = await startWorld()
  await expect(startTestIam({ flavor: 'otc' })).rejects.toThrow('unknown option "flavor"')
  await expect(startTestIam({ flavour: 'aws' })).rejects.toThrow('flavour must be')
  expect(() => iam.grant(shop, staff, ['member'])).toThrow('the group must be')
  expect(() => iam.grant(staff, shop, 'member')).toThrow('roles must be')
  expect(() => iam.mintToken(user(), { scope: inBilling })).toThrow('scope must be')
  expect(() => iam.setOutage(true)).toThrow('the outage must be')
})
