// What idle streams cost while `watch` checks them. The app runs in a child process, and this one holds the clients.
const { fork } = require('node:child_process')
const { once } = require('node:events')
const { get } = require('node:http')
const { setTimeout: sleep } = require('node:timers/promises')
const express = require('express')
const session = require('express-session')
const { fromBearer, fromSession, ScopedTokenStrategy } = require('passport-scoped-token')
const { oidcSignIn } = require('passport-scoped-token/oidc')
const { ask, printTable, startCloud } = require('./tools')

const AT_ONCE = 20
const WARM_UP_MS = 3000
const MEASURE_MS = 15_000

const CASES = [
  { label: 'Bearer token', flavour: 'keystone', count: 10_000 },
  { label: 'Bearer token of 9 KB', flavour: 'otc', count: 10_000 },
  { label: 'Browser sign-in', flavour: 'keystone', count: 1000, oidc: {} },
  {
    label: 'Browser sign-in with renewal',
    flavour: 'keystone',
    count: 1000,
    oidc: { useRefreshTokens: true },
  },
]

async function runApp({ authUrl, issuer, scope, oidc }) {
  const app = express()
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  const origin = `http://127.0.0.1:${server.address().port}`
  const iam = new ScopedTokenStrategy({
    authUrl,
    timeoutMs: 30_000,
    idTokens: [issuer],
    tokenFrom: [fromBearer(), fromSession()],
  })
  let [open, reads] = [0, 0]
  if (oidc) {
    const store = new session.MemoryStore()
    const read = store.get.bind(store)
    store.get = (id, done) => (reads++, read(id, done))
    const options = {
      issuer: issuer.issuer,
      clientId: issuer.audience,
      callbackUrl: `${origin}/auth/callback`,
    }
    app.use(session({ secret: 'benchmark', store, resave: false, saveUninitialized: false }))
    app.use(oidcSignIn(iam, { ...options, ...oidc }).router)
  }
  app.get('/', iam.requireScope(scope), (req, res) => {
    open++
    iam.watch(req).addEventListener('abort', () => res.end())
    res.on('close', () => open--).flushHeaders()
  })
  process.on('message', () => {
    const { user, system } = process.cpuUsage()
    process.send({ open, reads, cpuMs: (user + system) / 1000, at: performance.now(), ...iam.stats() })
  })
  process.send(origin)
}

/** Signs a browser in as the provider's only account, and returns its cookies. */
async function signIn(origin) {
  const cookies = new Map()
  const header = () => ({ cookie: [...cookies.values()].join('; ') })
  async function follow(url, options) {
    const response = await fetch(url, { redirect: 'manual', headers: header(), ...options })
    for (const line of response.headers.getSetCookie()) cookies.set(line.split('=')[0], line.split(';')[0])
    await response.text()
    return new URL(response.headers.get('location'), url)
  }
  const picker = await follow(`${origin}/auth/login`)
  await follow(await follow(picker, { method: 'POST', body: new URLSearchParams({ account: '0' }) }))
  return header()
}

async function measure({ label, flavour, count, oidc }) {
  const { iam, scope, newUser } = await startCloud(flavour)
  const child = fork(__filename, ['app'])
  try {
    const origin = await ask(child, { authUrl: iam.url, issuer: iam.issuer, scope, oidc })
    iam.addAccount(newUser())
    iam.trustCallback(`${origin}/auth/callback`)
    async function openStream() {
      const headers = oidc ? await signIn(origin) : { authorization: `Bearer ${iam.mintToken(newUser())}` }
      const [response] = await once(get(origin, { headers, agent: false }), 'response')
      if (response.statusCode !== 200) throw new Error(`A stream got ${response.statusCode}`)
      response.on('error', () => undefined).resume()
    }
    for (let opened = 0; opened < count; opened += AT_ONCE)
      await Promise.all(Array.from({ length: AT_ONCE }, openStream))

    await sleep(WARM_UP_MS)
    const before = await ask(child, 'counters')
    await sleep(MEASURE_MS)
    const after = await ask(child, 'counters')
    if (after.open !== count) throw new Error(`Only ${after.open} of ${count} streams stayed open`)
    const change = (name) => after[name] - before[name]
    return [
      label,
      count.toLocaleString('en'),
      `${((100 * change('cpuMs')) / change('at')).toFixed(1)}%`,
      change('iamCalls'),
      ((1000 * change('reads')) / change('at') / count).toFixed(2),
    ]
  } finally {
    child.kill()
    await iam.close()
  }
}

async function main() {
  const rows = []
  for (const settings of CASES) rows.push(await measure(settings))
  printTable(['Idle stream', 'Streams', 'Share of a core', 'IAM calls', 'Store reads a second, each'], rows)
}

if (process.argv[2] === 'app') process.once('message', runApp).once('disconnect', () => process.exit())
else main()
