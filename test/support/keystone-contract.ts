import { createHmac } from 'node:crypto'
import { movableClock, onCleanup, outcome, result, route, sleep, strategy } from './harness'

/** Declares the tests of behaviour that the test IAM does not imitate. SECURITY.md relies on each of them. */
export function describeKeystoneContract(keystone) {
  const admin = (...call) => keystone().client.admin(...call)
  const create = async (kind, fields) =>
    (await admin('POST', `/${kind}s`, { [kind]: { domain_id: keystone().ids.domains.acme, ...fields } }))[
      kind
    ].id
  const project = (path) => ({ project: { id: keystone().ids.projects[path] } })
  const auth = (options?) =>
    strategy({ authUrl: keystone().url, allowedDomains: [keystone().ids.domains.acme], ...options })
  const ask = async (scope, token, options?) =>
    outcome(await (await route(auth(options).requireScope(scope)))(token))
  const grant = (path, actor, role) =>
    admin('PUT', `/projects/${project(path).project.id}/${actor}/roles/${keystone().ids.roles[role]}`)
  const tokenOf = (...groups) => keystone().client.federatedToken('carol', groups)

  describe('the contract, where only the real Keystone can show it', () => {
    test("a group's system role appears in every scope of its federated members, but not of local ones", async () => {
      const { ids, client } = keystone()
      const [group, user] = [
        await create('group', { name: 'operators' }),
        await create('user', { name: 'otto', password: 'secret' }),
      ]
      await admin('PUT', `/system/groups/${group}/roles/${ids.roles.admin}`)
      await admin('PUT', `/groups/${group}/users/${user}`)
      const [iam, token] = [
        auth({ allowedDomains: 'any', allowLocalUsers: true }),
        await tokenOf('operators'),
      ]
      for (const scope of [project('acme/billing'), project('globex/shop'), { domain: { name: 'globex' } }])
        expect((await iam.exchange(token, scope)).user.roles).toContain('admin')
      expect(await ask(project('globex/shop'), token)).toBe('403 scope_denied')
      expect(
        await result(iam.exchange(await client.passwordToken('otto', 'acme'), project('acme/billing'))),
      ).toBe('scope_denied')
    })

    test("after an identity provider is disabled, exchanges fail but 'from-token' still admits its scoped tokens", async () => {
      const enable = (enabled) =>
        admin('PATCH', '/OS-FEDERATION/identity_providers/ACME', { identity_provider: { enabled } })
      const token = await tokenOf('staff')
      const { authInfo } = await auth().exchange(token, project('acme/shop'))
      await enable(false)
      onCleanup(() => enable(true))
      expect([await ask(project('acme/shop'), token), await ask('from-token', authInfo.token)]).toEqual([
        '403 scope_denied',
        '200',
      ])
    })

    test('deleting the group that grants admin removes the role, despite staleSeconds', async () => {
      const group = await create('group', { name: 'interim' })
      await grant('acme/shop', `groups/${group}`, 'admin')
      const [iam, token] = [auth({ cache: { ttlSeconds: 60, staleSeconds: 3000 } }), await tokenOf('interim')]
      expect((await iam.exchange(token, project('acme/shop'))).user.roles).toContain('admin')
      await admin('DELETE', `/groups/${group}`)
      movableClock().advance(61)
      await expect(iam.exchange(token, project('acme/shop'))).rejects.toThrow(/HTTP 500.*Sign in again/)
      expect(await result(iam.exchange(await tokenOf('staff'), project('acme/shop')))).toBe('ok')
    })

    test('a user who has not met the MFA rules gets 401', async () => {
      const user = await create('user', { name: 'mona', password: 'secret' })
      await grant('acme/shop', `users/${user}`, 'member')
      const token = await keystone().client.passwordToken('mona', 'acme')
      const options = {
        multi_factor_auth_enabled: true,
        multi_factor_auth_rules: [['password', 'application_credential']],
      }
      await admin('PATCH', `/users/${user}`, { user: { options } })
      await expect(
        auth({ allowLocalUsers: true }).exchange(token, project('acme/shop')),
      ).rejects.toMatchObject({
        status: 401,
        message: expect.stringContaining('factor'),
      })
    })

    test('an EC2 token is refused on every route, even with allowLocalUsers', async () => {
      const { url, ids, client } = keystone()
      const robot = await client.passwordToken('robot', 'acme', project('acme/shop'))
      const post = (path, token, body) =>
        fetch(url + path, {
          method: 'POST',
          headers: { 'Content-Type': 'application/json', 'X-Auth-Token': token },
          body: JSON.stringify(body),
        })
      const created = await post(`/users/${ids.users.robot}/credentials/OS-EC2`, robot, {
        tenant_id: ids.projects['acme/shop'],
      })
      const { access, secret } = (await created.json()).credential
      // Version 0 of the signature covers just these two parameters.
      const params = {
        SignatureVersion: '0',
        Action: 'List',
        Timestamp: new Date().toISOString().replace(/\.\d+/, ''),
      }
      const signature = createHmac('sha1', secret)
        .update(params.Action + params.Timestamp)
        .digest('base64')
      const service = await client.passwordToken('admin', 'Default', { system: { all: true } })
      const issued = await post('/ec2tokens', service, {
        credentials: { access, signature, params, host: 'ec2', verb: 'GET', path: '/' },
      })
      const token = issued.headers.get('X-Subject-Token')
      const validate = async (by) =>
        (await fetch(`${url}/auth/tokens`, { headers: { 'X-Auth-Token': by, 'X-Subject-Token': token } }))
          .status
      // The token is valid. But Keystone does not let it validate itself, so to the strategy it looks invalid.
      expect([await validate(service), await validate(token)]).toEqual([200, 403])

      const outcomes = []
      for (const scope of [project('acme/shop'), 'from-token'])
        outcomes.push(await ask(scope, token, { allowLocalUsers: true }))
      expect(outcomes).toEqual(['401 invalid_token', '401 invalid_token'])
    })
  })

  describe('locking a user out', () => {
    const MAPPING = '/OS-FEDERATION/mappings/acme'
    const [ADMITTED, INVALID, DENIED] = ['ok', 'invalid_token', 'scope_denied']
    let count = 0
    let clock
    beforeEach(() => (clock = movableClock()))

    /** Admits a new user with each kind of token. `outcomes()` asks again once the cache entries have run out. */
    async function admitUser(groups = ['staff'], name = `leaver${count++}`) {
      const { client, issuer } = keystone()
      const iam = auth({
        idTokens: [await issuer()],
        cache: { ttlSeconds: 60 },
        allowLocalUsers: true,
        timeoutMs: 30_000,
      })
      const shop = project('acme/shop')
      const [idToken, unscoped] = [client.idToken(name, groups), await client.federatedToken(name, groups)]
      const scoped = await client.exchange(unscoped, shop)
      const onRoute = await route(iam.requireScope('from-token'))
      const outcomes = async () => {
        clock.advance(61)
        const response = await onRoute(scoped)
        return {
          idToken: await result(iam.exchange(idToken, shop)),
          newIdToken: await result(iam.exchange(client.idToken(name, groups, { jti: `${count++}` }), shop)),
          unscoped: await result(iam.exchange(unscoped, shop)),
          scoped: response.body.error?.reason ?? (response.ok && ADMITTED),
        }
      }
      expect(await outcomes()).toEqual(all(ADMITTED))
      const { id } = (await client.validate(unscoped)).user
      const disable = async () => {
        await admin('PATCH', `/users/${id}`, { user: { enabled: false } })
        await passRevocationTime()
      }
      return { iam, name, id, idToken, outcomes, disable }
    }

    const all = (it) => ({ idToken: it, newIdToken: it, unscoped: it, scoped: it })
    // Keystone records a revocation in whole seconds, so it also covers the tokens of the rest of that second.
    const passRevocationTime = () => sleep(1100)

    async function changeMapping(change) {
      const { rules } = (await admin('GET', MAPPING)).mapping
      onCleanup(() => admin('PATCH', MAPPING, { mapping: { rules } }))
      await admin('PATCH', MAPPING, { mapping: { rules: rules.map(change) } })
    }
    const excludeInMapping = (name) =>
      changeMapping((rule) => ({
        ...rule,
        remote: [...rule.remote, { type: 'OIDC-sub', not_any_of: [name] }],
      }))

    test('disabling the user ends their IAM tokens, but Keystone still federates their ID tokens', async () => {
      const { id, outcomes, disable } = await admitUser()
      await disable()
      expect(await outcomes()).toEqual({ ...all(ADMITTED), unscoped: INVALID, scoped: INVALID })
      expect((await admin('GET', `/users/${id}`)).user.enabled).toBe(false)
    })

    test('deleting the user does no more, because Keystone creates them again', async () => {
      const { id, outcomes } = await admitUser()
      await admin('DELETE', `/users/${id}`)
      await passRevocationTime()
      expect(await outcomes()).toEqual({ ...all(ADMITTED), unscoped: INVALID, scoped: INVALID })
    })

    test('excluding the user in the mapping stops only new ID tokens', async () => {
      const { name, outcomes } = await admitUser()
      await excludeInMapping(name)
      expect(await outcomes()).toEqual({ ...all(ADMITTED), newIdToken: INVALID })
    })

    test('excluding the user in the mapping and then disabling them stops every token, and no other user', async () => {
      const [leaver, colleague] = [await admitUser(), await admitUser()]
      await excludeInMapping(leaver.name)
      await leaver.disable()
      expect([await leaver.outcomes(), await colleague.outcomes()]).toEqual([all(INVALID), all(ADMITTED)])
    })

    test('with invalidateUser, the app notices that at once', async () => {
      const { iam, id, name, idToken, disable } = await admitUser()
      await excludeInMapping(name)
      await disable()
      await iam.invalidateUser(id)
      expect(await result(iam.exchange(idToken, project('acme/shop')))).toBe(INVALID)
    })

    test("removing the user's groups at the provider stops new ID tokens, but not an earlier one", async () => {
      const { iam, name, idToken, disable } = await admitUser()
      const ask = (token) => result(iam.exchange(token, project('acme/shop')))
      await disable()
      clock.advance(61)
      expect([await ask(keystone().client.idToken(name, ['guests'])), await ask(idToken)]).toEqual([
        DENIED,
        ADMITTED,
      ])
      clock.advance(3600)
      expect(await ask(idToken)).toBe(INVALID)
    })

    test("removing the role of the user's group stops every token", async () => {
      const group = await create('group', { name: 'contractors' })
      await grant('acme/shop', `groups/${group}`, 'member')
      const { outcomes } = await admitUser(['contractors'])
      const { ids } = keystone()
      await admin(
        'DELETE',
        `/projects/${ids.projects['acme/shop']}/groups/${group}/roles/${ids.roles.member}`,
      )
      expect(await outcomes()).toEqual({ ...all(DENIED), scoped: INVALID })
    })

    test('disabling is enough if the mapping names a local user', async () => {
      const user = await create('user', { name: 'lena' })
      await grant('acme/shop', `users/${user}`, 'member')
      const local = [{ user: { name: '{0}', type: 'local', domain: { id: keystone().ids.domains.acme } } }]
      await changeMapping((rule) => ({ ...rule, local }))
      const { outcomes, disable } = await admitUser(['staff'], 'lena')
      await disable()
      expect(await outcomes()).toEqual(all(INVALID))
    })
  })
}
