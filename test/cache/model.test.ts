import fc from 'fast-check'
import { proxyTo } from '../support/fake-iam'
import { movableClock, sleep, startWorld, strategy } from '../support/harness'

const cache = { ttlSeconds: 100, staleSeconds: 150, maxEntries: 4 }
const LIFETIMES = [130, 400, 3000, 3000]

const who = fc.integer({ min: 0, max: LIFETIMES.length - 1 })
const step = (weight, kind, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
})
const steps = fc.array(
  fc.oneof(
    step(14, 'request', {
      who,
      office: fc.boolean(),
      padded: fc.constantFrom(false, false, false, true),
      maxAgeSeconds: fc.constantFrom(undefined, undefined, undefined, 0, 30),
    }),
    step(5, 'settle'),
    step(3, 'yield'),
    step(4, 'jump', { seconds: fc.constantFrom(4, 35, 85, 110) }),
    step(1, 'logout', { who }),
    step(1, 'revokeAtIam', { who }),
    step(2, 'outage', { down: fc.boolean() }),
  ),
  { minLength: 40, maxLength: 60 },
)

test('nobody is admitted as another user, past expiry, after logout, or on too old a verdict', async () => {
  const world = await startWorld()
  const clock = movableClock()
  // Answers are delayed by different amounts, so that they overtake each other.
  const proxy = await proxyTo(world.iam.url, async (_call, forward) => {
    const answer = await forward()
    await sleep((proxy.calls.length * 5) % 7)
    return { ...answer, headers: { ...answer.headers, 'Retry-After': '60' } }
  })
  const totals = { allowed: 0, refused: 0, failed: 0, cacheHits: 0, staleHits: 0 }

  async function run(script) {
    const outage = { down: false, circuitOpen: false, changes: 0 }
    const onEvent = (event) =>
      event.type === 'circuit' &&
      Object.assign(outage, { circuitOpen: event.open, changes: outage.changes + 1 })
    const auth = strategy({ authUrl: proxy.url, cache, onEvent })
    // The first two are sign-ins of one user.
    const holders = LIFETIMES.map((expiresInSeconds, index) => {
      const name = `user-${Math.max(1, index)}`
      const token = world.iam.mintToken(world.user(name), { expiresInSeconds })
      return { name, token, expiresAt: Date.now() + expiresInSeconds * 1000, loggedOut: false }
    })
    const [pending, violations] = [[], []]

    async function request({ who, office, padded, maxAgeSeconds }) {
      const holder = holders[who]
      const scope = office ? world.inOffice : world.inShop
      const start = { at: Date.now(), loggedOut: holder.loggedOut, ...outage }
      const admitted = await auth
        .exchange(holder.token + (padded ? '==' : ''), scope, { maxAgeSeconds })
        .catch((error) => {
          if (!['invalid_token', 'iam_unavailable'].includes(error.code)) violations.push(error)
        })
      if (!admitted) return
      const sawOutage = start.down || start.circuitOpen || start.changes !== outage.changes
      const limitSeconds = Math.min(
        maxAgeSeconds ?? Infinity,
        cache.ttlSeconds + (sawOutage ? cache.staleSeconds : 0),
      )
      if (admitted.user.name !== holder.name || admitted.user.scope.project.id !== scope.project.id)
        violations.push('crossed')
      if (start.at >= holder.expiresAt) violations.push('past expiry')
      if (start.loggedOut) violations.push('after logout')
      if (start.at - Date.parse(admitted.authInfo.issued_at) > limitSeconds * 1000) violations.push('too old')
    }

    const actions = {
      request: (it) => void pending.push(request(it)),
      settle: () => Promise.all(pending),
      yield: () => sleep(2),
      jump: ({ seconds }) => clock.advance(seconds),
      logout: ({ who }) =>
        auth.revoke(holders[who].token).then(
          () => (holders[who].loggedOut = true),
          () => undefined,
        ),
      revokeAtIam: ({ who }) => world.iam.revoke(holders[who].token),
      outage: ({ down }) => {
        Object.assign(outage, { down, changes: outage.changes + 1 })
        world.iam.setOutage(down ? 'throttle' : null)
      },
    }
    world.iam.setOutage(null)
    for (const it of script) await actions[it.kind](it)
    await Promise.all(pending)
    for (const key in totals) totals[key] += auth.stats()[key]
    await auth.close()
    expect(violations).toEqual([])
  }

  await fc.assert(fc.asyncProperty(steps, run), { seed: 20_261_221, numRuns: 40, endOnFailure: true })
  // The runs must have reached every kind of outcome.
  expect(Math.min(...Object.values(totals))).toBeGreaterThan(3)
})
