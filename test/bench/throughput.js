// Compares servers in pairs. This process loads the two in turn from one core, and they share another.
const { execFileSync, fork } = require('node:child_process')
const { readFileSync } = require('node:fs')
const { startRedis } = require('../integration/rig/redis')
const { openLoad } = require('./load')
const { ask, median, printTable, startCloud } = require('./tools')

const MANY_USERS = 10_000
// The same code runs a few percent faster in one process than in the next, so each pair is started afresh.
const STARTS = Number(process.env.BENCH_STARTS ?? 7)
const WARM_UP_ROUNDS = 8
const ROUNDS = 16
const ROUND_MS = 200

const COMPARISONS = [
  ['`requireScope` + `requireRole`, against no auth', 'requireScope', 'none', '0.85'],
  ['The same, against passport-jwt', 'requireScope', 'passportJwt', '1.4'],
  ['`passport.authenticate`, against an empty strategy', 'passport', 'emptyStrategy', '0.90'],
  ['10,000 live users, against one', 'manyUsers', 'requireScope', '0.90'],
  ['An ID token, against express-oauth2-jwt-bearer', 'idToken', 'jwtBearer', '1.3'],
  ['A scope from the URL, against a fixed one', 'fromUrl', 'requireScope', ''],
  ['With Redis, against without', 'redis', 'requireScope', ''],
  ['Control: two equal servers', 'requireScope', 'requireScope', ''],
]

const cores = /^Cpus_allowed_list:(.*)/m.exec(readFileSync('/proc/self/status', 'utf8'))[1].match(/\d+/g)
const [LOAD_CORE, SERVER_CORE] = [cores[0], cores.at(-1)]

async function prepare(flavour, redisUrl) {
  const { iam, scope, newUser, newTokens } = await startCloud(flavour)
  const [jwk] = (await (await fetch(`${iam.issuer.issuer}/jwks`)).json()).keys
  const tokenLines = (count) => newTokens(count).map((token) => `X-Auth-Token: ${token}`)
  const [oneToken, idToken] = [tokenLines(1), [`Authorization: Bearer ${iam.mintIdToken(newUser())}`]]
  const headersOf = { manyUsers: tokenLines(MANY_USERS), idToken, passportJwt: idToken, jwtBearer: idToken }

  async function startServer(name) {
    const pinned = { execPath: 'taskset', execArgv: ['-c', SERVER_CORE, process.execPath] }
    const child = fork(require.resolve('./server'), pinned)
    const kind = name === 'manyUsers' ? 'requireScope' : name
    const port = await ask(child, { kind, authUrl: iam.url, issuer: iam.issuer, scope, jwk, redisUrl })
    const load = await openLoad(port, `/projects/${scope.project.id}`, headersOf[name] ?? oneToken)
    await load.run({ requests: MANY_USERS })
    return { child, load, rate: 0 }
  }

  return { iam, startServer }
}

/** The mean rate of each server. A median of rounds would leave garbage collections out. */
async function race({ iam, startServer }, names) {
  const servers = []
  for (const name of names) servers.push(await startServer(name))
  iam.calls.length = 0
  // Strictly in turn: a server that got two rounds in a row would gain from warm processor caches.
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const server of servers) {
      const rate = await server.load.run({ milliseconds: ROUND_MS })
      if (round >= 0) server.rate += rate / ROUNDS
    }
  }
  for (const { child, load } of servers) {
    load.close()
    child.kill()
  }
  if (iam.calls.length > 0) throw new Error('A measured request was not served from the cache')
  return servers.map(({ rate }) => rate)
}

/** For each comparison, the two rates of each start. */
async function measure(flavour, redisUrl) {
  const cloud = await prepare(flavour, redisUrl)
  const results = COMPARISONS.map(() => [])
  for (let start = 1; start <= STARTS; start++) {
    console.error(`${flavour}: start ${start} of ${STARTS}`)
    for (const [index, [, ours, theirs]] of COMPARISONS.entries())
      results[index].push(await race(cloud, [ours, theirs]))
  }
  await cloud.iam.close()
  return results
}

function summary(starts) {
  const ratios = starts.map(([ours, theirs]) => ours / theirs)
  const [middle, low, high] = [median(ratios), Math.min(...ratios), Math.max(...ratios)]
  return `${middle.toFixed(2)} (${low.toFixed(2)}–${high.toFixed(2)})`
}

async function main() {
  execFileSync('taskset', ['-apc', LOAD_CORE, String(process.pid)])
  const redis = await startRedis()
  try {
    const flavours = [await measure('keystone', redis.url), await measure('otc', redis.url)]
    printTable(
      ['Throughput, cached', 'Target', 'Keystone tokens', '9 KB OTC tokens'],
      COMPARISONS.map(([label, , , target], index) => [
        label,
        target,
        ...flavours.map((results) => summary(results[index])),
      ]),
    )
    const baselines = flavours.map(([starts]) => Math.round(median(starts.map(([, noAuth]) => noAuth))))
    console.log(`\nWithout auth: ${baselines.join(' and ')} requests a second.`)
  } finally {
    await redis.stop()
  }
}

main()
