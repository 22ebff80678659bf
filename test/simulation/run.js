// Runs the renewal simulation, and prints what it did and found as JSON. It exits with 1 if a rule was broken.
//
//   node test/simulation/run.js [folder of the package] [folder of release 0.3.0, to run beside it]
//
// SIMULATION_SEED is the first seed, and SIMULATION_RUNS the number of scripts. With one script, its log is printed
// too, and SIMULATION_TRACE=1 adds the writes to the store.

const path = require('node:path')
const { runScript } = require('./script')

function load(folder, isOld) {
  const file = (name) => require(path.resolve(folder, name))
  return { ...file('dist'), ...file('dist/browser/oidc'), isOld }
}

const root = path.resolve(__dirname, '../..')

async function main() {
  const [release, oldRelease] = [process.argv[2] ?? root, process.argv[3]].map(
    (it, index) => it && load(it, index === 1),
  )
  // The library loads these on first use, which takes real time.
  await Promise.all([import('jose'), import('openid-client')])
  const [firstSeed, runs] = [
    Number(process.env.SIMULATION_SEED ?? 1),
    Number(process.env.SIMULATION_RUNS ?? 200),
  ]
  const [counts, violations] = [{ scripts: runs }, {}]
  for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
    const world = await runScript(seed, release, oldRelease)
    for (const [name, count] of Object.entries(world.counts)) counts[name] = (counts[name] ?? 0) + count
    for (const violation of new Set(world.violations)) (violations[violation] ??= []).push(seed)
    if (runs === 1) console.error(world.lines.join('\n'))
  }
  console.log(JSON.stringify({ counts, violations }))
  process.exitCode = Number(Object.keys(violations).length > 0)
}

void main()
