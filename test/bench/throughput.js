// Compares servers with one that has no auth. This process loads them in turn from one core, and they share another.
const { execFileSync, fork } = require('node:child_process')
const { readFileSync } = require('node:fs')
const { openLoad } = require('./load')
const { ask, median, printTable, startCloud } = require('./tools')

const MANY_USERS = 10_000
// The same code runs a few percent faster in one process than in the next, so the servers are started afresh.
const STARTS = Number(process.env.BENCH_STARTS ?? 5)
const WARM_UP_REQUESTS = 10_000
const ROUNDS = 24
const ROUND_MS = 100

const SERVERS = [
  { label: 'No auth', kind: 'none', tokens: 'one' },
  { label: 'The limit: two middlewares that do next to nothing', kind: 'limit', tokens: 'one' },
  { label: '`requireScope` + `requireRole`', kind: 'requireScope', tokens: 'one' },
  { label: 'fast-jwt with its cache + a role check', kind: 'fastJwt', tokens: 'jwt' },
  { label: '`requireScope` + `requireRole`, 10,000 live users', kind: 'requireScope', tokens: 'many' },
  { label: '`passport.authenticate` + `requireRole`', kind: 'passport', tokens: 'one' },
  { label: 'passport-jwt + a role check', kind: 'passportJwt', tokens: 'jwt' },
]

const cores = /^Cpus_allowed_list:(.*)/m.exec(readFileSync('/proc/self/status', 'utf8'))[1].match(/\d+/g)
const [LOAD_CORE, SERVER_CORE] = [cores[0], cores.at(-1)]

async function prepare(flavour) {
  const { iam, scope, newUser, newTokens } = await startCloud(flavour)
  const [jwk] = (await (await fetch(`${iam.issuer.issuer}/jwks`)).json()).keys
  const many = newTokens(MANY_USERS)
  const mintJwt = (padding) => iam.mintIdToken(newUser(), { roles: ['member'], padding })
  // As long as the IAM's token, where a JWT can be that short.
  const missing = Math.max(0, many[0].length - mintJwt('').length)
  const tokensOf = { many, one: many.slice(0, 1), jwt: [mintJwt('x'.repeat(missing * 0.75))] }

  async function startServer({ kind, tokens }) {
    const pinned = { execPath: 'taskset', execArgv: ['-c', SERVER_CORE, process.execPath] }
    const child = fork(require.resolve('./server'), pinned)
    const port = await ask(child, { kind, authUrl: iam.url, scope, jwk })
    const headers = tokensOf[tokens].map((token) => `X-Auth-Token: ${token}`)
    const load = await openLoad(port, `/projects/${scope.project.id}`, headers)
    await load.run({ requests: WARM_UP_REQUESTS })
    return { child, load, rate: 0 }
  }

  return { iam, startServer }
}

/** The mean rate of each server. A median of rounds would leave garbage collections out. */
async function race({ iam, startServer }) {
  const servers = []
  for (const server of SERVERS) servers.push(await startServer(server))
  iam.calls.length = 0
  // Strictly in turn: a server that got two rounds in a row would gain from warm processor caches.
  for (let round = 0; round < ROUNDS; round++) {
    for (const server of servers) server.rate += (await server.load.run({ milliseconds: ROUND_MS })) / ROUNDS
  }
  for (const { child, load } of servers) {
    load.close()
    child.kill()
  }
  if (iam.calls.length > 0) throw new Error('A measured request was not served from the cache')
  return servers.map(({ rate }) => rate)
}

/** For each start, the rate of each server. */
async function measure(flavour) {
  const cloud = await prepare(flavour)
  const starts = []
  while (starts.length < STARTS) {
    console.error(`${flavour}: start ${starts.length + 1} of ${STARTS}`)
    starts.push(await race(cloud))
  }
  await cloud.iam.close()
  return starts
}

function summary(starts, index) {
  if (index === 0) return `${Math.round(median(starts.map(([noAuth]) => noAuth)))} a second`
  const ratios = starts.map((rates) => rates[index] / rates[0])
  const [middle, low, high] = [median(ratios), Math.min(...ratios), Math.max(...ratios)]
  return `${middle.toFixed(2)} (${low.toFixed(2)}–${high.toFixed(2)})`
}

async function main() {
  execFileSync('taskset', ['-apc', LOAD_CORE, String(process.pid)])
  const flavours = [await measure('keystone'), await measure('otc')]
  printTable(
    ['Cached requests, against no auth', 'Keystone tokens', '9 KB OTC tokens'],
    SERVERS.map(({ label }, index) => [label, ...flavours.map((starts) => summary(starts, index))]),
  )
}

main()
