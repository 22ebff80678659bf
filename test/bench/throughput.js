// Loads each server from this process, in alternating rounds, and compares the servers within each round.
const { fork } = require('node:child_process')
const { startRedis } = require('../integration/rig/redis')
const { openLoad } = require('./load')
const { ask, printTable, quantile, startCloud } = require('./tools')

const MANY_USERS = 10_000
// The same code runs a few percent faster in one process than in the next, so the servers are started afresh.
const STARTS = Number(process.env.BENCH_STARTS ?? 6)
const WARM_UP_ROUNDS = 4
const ROUNDS_PER_START = 10
const ROUND_MS = 200

const COMPARISONS = [
  ['`requireScope` + `requireRole`, against no auth', 'requireScope', 'none', '0.85'],
  ['The same, against passport-jwt', 'requireScope', 'passportJwt', '1.4'],
  ['`passport.authenticate`, against an empty strategy', 'passport', 'emptyStrategy', '0.90'],
  ['10,000 live users, against one', 'manyUsers', 'requireScope', '0.90'],
  ['An ID token, against express-oauth2-jwt-bearer', 'idToken', 'jwtBearer', '1.3'],
  ['A scope from the URL, against no auth', 'fromUrl', 'none', ''],
  ['With Redis, against without', 'redis', 'requireScope', ''],
  ['passport-jwt, against no auth', 'passportJwt', 'none', ''],
  ['Two middlewares that only set and read `req.user`, against no auth', 'bare', 'none', ''],
  ['No auth beside 13 MB of idle objects, against no auth', 'ballast', 'none', ''],
]

async function measure(flavour, redisUrl) {
  const { iam, scope, newUser, newTokens } = await startCloud(flavour)
  const [jwk] = (await (await fetch(`${iam.issuer.issuer}/jwks`)).json()).keys
  const tokenLines = (count) => newTokens(count).map((token) => `X-Auth-Token: ${token}`)
  const [oneToken, idToken] = [tokenLines(1), [`Authorization: Bearer ${iam.mintIdToken(newUser())}`]]
  const headersOf = { manyUsers: tokenLines(MANY_USERS), idToken, passportJwt: idToken, jwtBearer: idToken }
  const names = [...new Set(COMPARISONS.flatMap(([, ours, theirs]) => [ours, theirs]))]
  const rounds = []

  for (let start = 0; start < STARTS; start++) {
    const servers = []
    for (const name of names) {
      const child = fork(require.resolve('./server'))
      const kind = name === 'manyUsers' ? 'requireScope' : name
      const port = await ask(child, { kind, authUrl: iam.url, issuer: iam.issuer, scope, jwk, redisUrl })
      const load = await openLoad(port, `/projects/${scope.project.id}`, headersOf[name] ?? oneToken)
      await load.run({ requests: MANY_USERS })
      servers.push({ name, child, load })
    }
    iam.calls.length = 0
    for (let round = -WARM_UP_ROUNDS; round < ROUNDS_PER_START; round++) {
      const rates = {}
      for (const { name, load } of servers.reverse()) rates[name] = await load.run({ milliseconds: ROUND_MS })
      if (round >= 0) rounds.push(rates)
    }
    for (const { child, load } of servers) {
      load.close()
      child.kill()
    }
    if (iam.calls.length > 0) throw new Error('A measured request was not served from the cache')
  }
  await iam.close()
  return rounds
}

function ratio(rounds, ours, theirs) {
  const ratios = rounds.map((rates) => rates[ours] / rates[theirs])
  const [low, median, high] = [0.25, 0.5, 0.75].map((share) => quantile(ratios, share).toFixed(2))
  return `${median} (${low}–${high})`
}

async function main() {
  const redis = await startRedis()
  try {
    const results = [await measure('keystone', redis.url), await measure('otc', redis.url)]
    printTable(
      ['Throughput, cached', 'Target', 'Keystone tokens', '9 KB OTC tokens'],
      COMPARISONS.map(([label, ours, theirs, target]) => [
        label,
        target,
        ...results.map((it) => ratio(it, ours, theirs)),
      ]),
    )
    const baselines = results.map((rounds) =>
      Math.round(
        quantile(
          rounds.map(({ none }) => none),
          0.5,
        ),
      ),
    )
    console.log(`\nWithout auth: ${baselines.join(' and ')} requests a second.`)
  } finally {
    await redis.stop()
  }
}

main()
