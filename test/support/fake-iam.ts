import { text } from 'node:stream/consumers'
import { listen } from './harness'

/** A server that answers as `script(call, res)` says: by giving a reply, or by using `res` itself. */
export async function scriptedIam(script) {
  const calls = []
  const origin = await listen(async (req, res) => {
    const call = {
      method: req.method,
      url: req.url,
      headers: req.headers,
      body: await text(req).catch(() => ''),
    }
    calls.push(call)
    const reply = await script(call, res)
    if (!reply?.status) return
    res.writeHead(reply.status, reply.headers)
    res.end(typeof reply.body === 'string' ? reply.body : JSON.stringify(reply.body))
  })
  return { url: `${origin}/v3`, origin, calls }
}

/** Stands in front of an IAM. `script(call, forward, res)` can delay, replace or pass on each answer. */
export function proxyTo(authUrl, script) {
  return scriptedIam((call, res) => {
    const forward = async () => {
      const { method, body } = call
      const headers = Object.entries(call.headers).filter(([name]) =>
        /^(x-|authorization|content-type)/.test(name),
      )
      const answer = await fetch(new URL(call.url, authUrl), { method, headers, body: body || undefined })
      const token = answer.headers.get('x-subject-token')
      return {
        status: answer.status,
        headers: token ? { 'X-Subject-Token': token } : {},
        body: await answer.text(),
      }
    }
    // A call in the background may find the IAM closed when its test is over.
    return script(call, () => forward().catch(() => ({ status: 502 })), res)
  })
}

/** An IAM that lacks `DELETE`, and says so with this reply. By default that is the one of OTC's gateway. */
export const withoutDelete = (authUrl, reply = { status: 404, body: { error_code: 'APIGW.0101' } }) =>
  proxyTo(authUrl, ({ method }, forward) => (method === 'DELETE' ? reply : forward()))

/** A promise to be resolved from outside. */
export function gate() {
  let open
  const opened = new Promise((resolve) => (open = resolve))
  return { open, opened }
}

/** Delivers the IAM's first answer only on `release()`. `answered` gives the token in it. */
export async function holdingFirstAnswer(authUrl) {
  const [answered, held] = [gate(), gate()]
  const proxy = await proxyTo(authUrl, async (_call, forward) => {
    const isFirst = proxy.calls.length === 1
    const answer = await forward()
    if (isFirst) await (answered.open(answer.headers['X-Subject-Token']), held.opened)
    return answer
  })
  return { url: proxy.url, answered: answered.opened, release: held.open }
}

export const issued = (token, scopedToken = 'scoped-secret') => ({
  status: 201,
  headers: { 'X-Subject-Token': scopedToken },
  body: { token },
})

export const refusal = (status) => ({
  status,
  body: { error: { code: status, title: 'No', message: 'IAM-TEXT' } },
})

export const DOMAIN = { id: 'd-1', name: 'Orchard' }
export const PROJECT = { id: 'p-1', name: 'eu-de_apples', domain: DOMAIN }
export const IN_PROJECT = { project: { id: PROJECT.id } }
export const LOCAL_USER = { id: 'u-1', name: 'picker', domain: DOMAIN }
export const FEDERATION = {
  identity_provider: { id: 'farm' },
  protocol: { id: 'saml' },
  groups: [{ id: 'g-1' }],
}

/** The `token` object of a good answer. */
export const tokenBody = (overrides?) => ({
  methods: ['token'],
  issued_at: '2024-03-01T08:00:00.123456Z',
  expires_at: '2999-03-02T08:00:00.123456Z',
  user: { ...LOCAL_USER, 'OS-FEDERATION': FEDERATION },
  project: PROJECT,
  roles: [{ id: 'r-1', name: 'member' }],
  ...overrides,
})
