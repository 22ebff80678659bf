import { spawnSync } from 'node:child_process'
import path from 'node:path'
import { describeWithRelease, useReleaseBuild } from '../support/release'

const root = path.resolve(__dirname, '../..')

/** The simulation replaces the clock, so it runs in a process of its own. test/simulation/run.js has its variables. */
function simulate(folders, variables = {}) {
  const env = { ...process.env, ...variables }
  const { stdout, stderr } = spawnSync(process.execPath, ['test/simulation/run.js', ...folders], {
    cwd: root,
    env,
    encoding: 'utf8',
  })
  if (!stdout) throw new Error(stderr)
  return JSON.parse(stdout)
}

describeWithRelease('the simulation of browser sign-ins', () => {
  const released = useReleaseBuild('0.3.0')

  test('finds no broken rule, also with an instance of release 0.3.0 beside the others', () => {
    const { counts, violations } = simulate([root, released()])
    expect(violations).toEqual({})
    for (const name of ['refreshes', 'logouts', 'closes', 'crashes', 'responses with 503'])
      expect(counts[name]).toBeGreaterThan(counts.scripts / 10)
  }, 3_600_000)

  test('finds that release 0.3.0 breaks each of the five rules', () => {
    const { violations } = simulate([released()], { SIMULATION_SEED: '1', SIMULATION_RUNS: '100' })
    const rules = new Set(Object.keys(violations).map((it) => it.split(':')[0]))
    expect([...rules].sort()).toEqual(['rule 1', 'rule 2', 'rule 3', 'rule 4', 'rule 5'])
  }, 600_000)
})
