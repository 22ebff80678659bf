// Compares a route behind `oidcSignIn` with two other apps that keep their sessions in Redis. This process and
// Redis share one core, and the apps take turns on another.
const { execFileSync } = require('node:child_process')
const { readFileSync } = require('node:fs')
const { startProvider } = require('./browser-provider')
const { get, signInUsers, startApp } = require('./browser-tools')
const { median, printTable, startCloud } = require('./tools')

const USERS = 100
const CONNECTIONS = 20
// The same code runs a few percent faster in one process than in the next, so the apps are started afresh.
const STARTS = Number(process.env.BENCH_STARTS ?? 3)
const WARM_UP_ROUNDS = 40
const ROUNDS = 30
const ROUND_MS = 100

const APPS = {
  oidcSignIn: '`oidcSignIn` with renewal and back-channel logout',
  bareRead: 'express-session and one bare store read',
  expressOpenidConnect: 'express-openid-connect with its back-channel logout',
}

const cores = /^Cpus_allowed_list:(.*)/m.exec(readFileSync('/proc/self/status', 'utf8'))[1].match(/\d+/g)
const [LOAD_CORE, APP_CORE] = [cores[0], cores.at(-1)]

/** Sends the users' requests in turn for one round, and adds their number and the time to `totals`. */
async function load({ app, users, totals }) {
  const [url, start] = [new URL('/servers', app.origin), performance.now()]
  async function drive() {
    while (performance.now() - start < ROUND_MS) {
      const { statusCode } = await get(url, users[totals.requests++ % users.length])
      if (statusCode !== 200) throw new Error(`A measured request got ${statusCode}`)
    }
  }
  await Promise.all(Array.from({ length: CONNECTIONS }, drive))
  totals.milliseconds += performance.now() - start
}

/** The apps take turns during the warm-up too, because one that has been idle for longer starts slower. */
async function takeTurns(runners, rounds) {
  for (const runner of runners) runner.totals = { requests: 0, milliseconds: 0 }
  for (let round = 0; round < rounds; round++) for (const runner of runners) await load(runner)
}

async function prepare(kind, settings) {
  const profile = process.env.BENCH_PROFILE_DIR
  const flags = profile && kind === 'oidcSignIn' ? ['--cpu-prof', `--cpu-prof-dir=${profile}`] : []
  const pinned = { execPath: 'taskset', execArgv: ['-c', APP_CORE, process.execPath, ...flags] }
  const app = await startApp({ kind, ...settings }, pinned)
  return { app, users: await signInUsers(app, USERS) }
}

/** Returns each app's requests a second, and its process's CPU time for each request. */
async function race(iam, settings) {
  const runners = []
  for (const kind of Object.keys(APPS)) runners.push(await prepare(kind, settings))
  const cpuTimes = () => Promise.all(runners.map(({ app }) => app.cpuMicroseconds()))
  iam.calls.length = 0
  await takeTurns(runners, WARM_UP_ROUNDS)
  const before = await cpuTimes()
  await takeTurns(runners, ROUNDS)
  const after = await cpuTimes()
  await Promise.all(runners.map(({ app }) => app.stop()))
  if (iam.calls.length > 0) throw new Error('A measured request was not served from the cache')
  return runners.map(({ totals }, index) => ({
    rate: (totals.requests / totals.milliseconds) * 1000,
    cpu: (after[index] - before[index]) / totals.requests,
  }))
}

function range(values) {
  const [middle, low, high] = [median(values), Math.min(...values), Math.max(...values)]
  return `${middle.toFixed(2)} (${low.toFixed(2)}–${high.toFixed(2)})`
}

/** Keeps this process, and those that it starts, off the core of the measured apps. */
const pinToLoadCore = () => execFileSync('taskset', ['-apc', LOAD_CORE, String(process.pid)])

async function measureThroughput({ folder, redisUrl }) {
  const cloud = await startCloud('keystone')
  const { iam, scope } = cloud
  const { entry, stop } = await startProvider(cloud)
  const starts = []
  while (starts.length < STARTS)
    starts.push(await race(iam, { folder, redisUrl, authUrl: iam.url, entry, scope }))
  stop()
  await iam.close()

  printTable(
    [
      `${USERS} users on connect-redis`,
      'Requests a second',
      'Speed of `oidcSignIn` against it',
      'CPU time a request',
      'The same ratio by CPU time',
    ],
    Object.values(APPS).map((label, index) => {
      const typical = (figure) => Math.round(median(starts.map((apps) => apps[index][figure])))
      const ratio = (of) => (index === 0 ? '' : range(starts.map((apps) => of(apps[0], apps[index]))))
      return [
        label,
        typical('rate'),
        ratio((ours, other) => ours.rate / other.rate),
        `${typical('cpu')} µs`,
        ratio((ours, other) => other.cpu / ours.cpu),
      ]
    }),
  )
}

module.exports = { measureThroughput, pinToLoadCore }
