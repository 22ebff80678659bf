// What the parts of the browser benchmark share: the apps' processes, a browser, and the clock.
const { fork } = require('node:child_process')
const { once } = require('node:events')
const http = require('node:http')
const { ask } = require('./tools')

const LOGINS_AT_ONCE = 20
const agent = new http.Agent({ keepAlive: true })

/** Starts browser-app.js. `forkOptions` can pin it to a core. */
async function startApp(settings, forkOptions) {
  const child = fork(require.resolve('./browser-app'), forkOptions)
  return {
    origin: await ask(child, { command: 'start', ...settings }),
    moveClock: (seconds) => ask(child, { command: 'moveClock', seconds }),
    cpuMicroseconds: () => ask(child, { command: 'cpuMicroseconds' }),
    stop: () => (child.disconnect(), once(child, 'exit')),
  }
}

/** Resolves to the response once its body has arrived. */
function get(url, cookie) {
  return new Promise((resolve, reject) =>
    http
      .get(url, { agent, headers: { cookie, accept: 'application/json' } }, (response) =>
        response.on('end', () => resolve(response)).resume(),
      )
      .on('error', reject),
  )
}

/** Follows a login to its end, and returns the browser's `Cookie` header. */
async function signIn(origin) {
  const cookies = new Map()
  const header = () => [...cookies].map((pair) => pair.join('=')).join('; ')
  for (let url = new URL('/auth/login', origin); url.pathname !== '/';) {
    const { statusCode, headers } = await get(url, header())
    if (!headers.location) throw new Error(`A login got ${statusCode} at ${url.pathname}`)
    for (const line of headers['set-cookie'] ?? []) {
      const [, name, value] = /^(.+?)=([^;]*)/.exec(line)
      if (value) cookies.set(name, value)
      else cookies.delete(name)
    }
    url = new URL(headers.location, url)
  }
  return header()
}

/** Signs users in at an app, and has each open its route once. Returns their `Cookie` headers. */
async function signInUsers({ origin }, count) {
  async function newUser() {
    const cookie = await signIn(origin)
    const { statusCode } = await get(`${origin}/servers`, cookie)
    if (statusCode !== 200) throw new Error(`A user who had signed in got ${statusCode}`)
    return cookie
  }
  const users = []
  while (users.length < count) {
    const length = Math.min(LOGINS_AT_ONCE, count - users.length)
    users.push(...(await Promise.all(Array.from({ length }, newUser))))
  }
  if ((await get(`${origin}/servers`, '')).statusCode === 200) throw new Error('The route needs no sign-in')
  return users
}

/** Moves this process's wall clock forward. Timers keep running in real time. */
function moveClock(seconds) {
  const { now } = Date
  Date.now = () => now() + seconds * 1000
}

module.exports = { startApp, get, signInUsers, moveClock }
