// The calls of Keystone that a browser sign-in needs. It records which sign-in each token belongs to.

const TOKEN_SECONDS = 600
const DOMAIN = { id: 'domain', name: 'acme' }
const refusal = (status) => ({ status, json: { error: { code: status, title: 'Refused', message: '' } } })

function createIam(world) {
  const tokens = new Map()
  const find = (id) => {
    const token = tokens.get(id)
    return token && !token.isRevoked && token.expiresAt > Date.now() ? token : undefined
  }

  function describe(status, token) {
    const federation = { identity_provider: { id: 'ACME' }, protocol: { id: 'openid' }, groups: [] }
    const body = {
      methods: ['openid'],
      expires_at: new Date(token.expiresAt).toISOString(),
      user: { id: token.user, name: token.user, domain: DOMAIN, 'OS-FEDERATION': federation },
      ...(token.isScoped && {
        project: { id: 'shop', name: 'shop', domain: DOMAIN },
        roles: [{ id: '1', name: 'member' }],
      }),
    }
    return { status, json: { token: body }, headers: { 'X-Subject-Token': token.id }, token }
  }

  function issue(fields) {
    const token = { ...fields, id: world.newId('token').padEnd(32, 'A'), hasArrived: false }
    tokens.set(token.id, token)
    token.signIn.tokens.push(token)
    return describe(201, token)
  }

  function respond({ method, url, headers }, body, instance) {
    const expiresAt = Date.now() + TOKEN_SECONDS * 1000
    if (url.includes('OS-FEDERATION')) {
      const signIn = world.idTokens.get(headers.authorization.slice('Bearer '.length))
      return issue({ signIn, user: signIn.mappedTo ?? signIn.user, expiresAt })
    }
    if (method === 'POST') {
      const parent = find(JSON.parse(body).auth.identity.token.id)
      return parent ? issue({ ...parent, isScoped: true, instance }) : refusal(404)
    }
    const token = find(headers['x-subject-token'])
    if (!token) return refusal(401)
    if (method === 'GET') return describe(200, token)
    token.isRevoked = true
    return { status: 204 }
  }

  /** Resolves to the response, or to undefined if the connection breaks. */
  async function handle(instance, req, body) {
    const description = `${req.method} ${req.url}`
    const { fault, result } = await world.faults.run('iam', instance, description, () =>
      respond(req, body, instance),
    )
    if (result?.status === 201 && !req.socket.destroyed && !instance.hasCrashed) {
      result.token.hasArrived = true
      if (!result.token.isScoped) result.token.signIn.unusedIdTokenUntil = 0
    }
    return fault === 'fail' ? { status: 503, json: {} } : result
  }

  return { handle }
}

module.exports = { createIam }
