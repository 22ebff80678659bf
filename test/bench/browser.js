// The browser path: a storm of renewals, and the throughput of a route that needs a sign-in.
// Usage: node test/bench/browser.js [--only storm|throughput] [FOLDER]
//   FOLDER             A built copy of this package, such as an earlier release. Default: this one.
//   BENCH_PROFILE_DIR  Where the measured app writes a CPU profile. Profiling slows that app down.
const { existsSync } = require('node:fs')
const path = require('node:path')
const { parseArgs } = require('node:util')
const { startRedis } = require('../integration/rig/redis')
const { measureStorms } = require('./browser-storm')
const { measureThroughput, pinToLoadCore } = require('./browser-throughput')

// The throughput is last, because this process stays on one core from then on.
const PARTS = {
  storm: { measure: measureStorms },
  throughput: { measure: measureThroughput, isPinned: true },
}

async function main() {
  const { values, positionals } = parseArgs({ options: { only: { type: 'string' } }, allowPositionals: true })
  const folder = path.resolve(positionals[0] ?? path.join(__dirname, '../..'))
  if (!existsSync(path.join(folder, 'dist/index.js'))) throw new Error(`${folder} has no build in dist/`)
  const names = Object.keys(PARTS).filter((name) => name === (values.only ?? name))
  if (names.length === 0) throw new Error(`--only must be storm or throughput, not ${values.only}`)

  for (const name of names) {
    console.error(`browser: ${name}`)
    if (PARTS[name].isPinned) pinToLoadCore()
    const redis = await startRedis()
    await PARTS[name].measure({ folder, redisUrl: redis.url }).finally(redis.stop)
  }
}

main()
