// The tokens of many users expire together, at a provider that is healthy but cannot serve them all at once.
const { setTimeout: sleep } = require('node:timers/promises')
const { startProvider } = require('./browser-provider')
const { get, moveClock, signInUsers, startApp } = require('./browser-tools')
const { printTable, startCloud } = require('./tools')

const USERS = 300
const REFRESHES_A_SECOND = 20
const REFRESH_MS = 1000 / REFRESHES_A_SECOND
const RETRY_MS = 1000
const GIVE_UP_MS = 40_000

/** Serves one refresh at a time, in the order of arrival. */
function queueing() {
  let freeAt = 0
  return () => {
    freeAt = Math.max(freeAt, performance.now()) + REFRESH_MS
    return sleep(freeAt - performance.now(), true, { ref: false })
  }
}

/** Serves the first refreshes of each second. Its 429 has no `Retry-After`. */
function throttling() {
  let [second, served] = [0, 0]
  return () => {
    const now = Math.floor(performance.now() / 1000)
    if (now !== second) [second, served] = [now, 0]
    return served++ < REFRESHES_A_SECOND && sleep(REFRESH_MS, true)
  }
}

/** Like a page's script behind a balancer, repeats a request that got a 5xx. Resolves to the last status. */
async function keepAsking(apps, cookie, turn, giveUpAt) {
  for (; performance.now() < giveUpAt; await sleep(RETRY_MS)) {
    const { statusCode } = await Promise.race([
      get(`${apps[turn++ % apps.length].origin}/servers`, cookie),
      sleep(giveUpAt - performance.now(), {}, { ref: false }),
    ])
    if (statusCode < 500) return statusCode
  }
}

async function storm(admit, { folder, redisUrl }) {
  const cloud = await startCloud('keystone')
  const { iam, scope } = cloud
  const { entry, counts, stop } = await startProvider(cloud, admit)
  const settings = { kind: 'oidcSignIn', folder, redisUrl, authUrl: iam.url, entry, scope }
  const first = await startApp(settings)
  const apps = [first, await startApp({ ...settings, origin: first.origin })]
  const users = await signInUsers(first, USERS)

  const realNow = Date.now
  moveClock(3601)
  await Promise.all(apps.map((app) => app.moveClock(3601)))
  const start = performance.now()
  const statuses = await Promise.all(
    users.map((cookie, index) => keepAsking(apps, cookie, index, start + GIVE_UP_MS)),
  )
  const seconds = (performance.now() - start) / 1000
  const count = (status) => statuses.filter((it) => it === status).length
  const figures = {
    'Users served': count(200),
    'Users signed out': count(401),
    'Grants that the provider ended for a reused refresh token': counts.endedGrants,
    [`Users still waiting after ${GIVE_UP_MS / 1000} seconds`]: count(undefined),
    'Seconds until all were served': count(200) === USERS ? seconds.toFixed(1) : 'Not all were',
    'Refreshes that the provider handled': counts.refreshes,
    'Further calls that got 429': counts.throttled,
    'Most calls open at the provider at once': counts.mostOpen,
  }

  await Promise.all(apps.map((app) => app.stop()))
  stop()
  await iam.close()
  Date.now = realNow
  return figures
}

async function measureStorms(settings) {
  const columns = [await storm(queueing(), settings), await storm(throttling(), settings)]
  printTable(
    [
      `${USERS} tokens expire on two instances; ${REFRESHES_A_SECOND} refreshes a second`,
      'The provider queues',
      'It sends 429',
    ],
    Object.keys(columns[0]).map((label) => [label, ...columns.map((figures) => figures[label])]),
  )
}

module.exports = { measureStorms }
