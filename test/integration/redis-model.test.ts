import fc from 'fast-check'
import { withoutDelete } from '../support/fake-iam'
import { eventually, result, sleep, times } from '../support/harness'
import { linkTo, oneSecond, snapshotOf, useFleet } from '../support/redis'

const [INSTANCES, HOLDERS] = [3, 8]
const fleet = useFleet()

const where = fc.integer({ min: 0, max: INSTANCES - 1 })
const who = fc.integer({ min: 0, max: HOLDERS - 1 })
const step = (weight, kind, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
})
const steps = fc.array(
  fc.oneof(
    step(16, 'request', { where, who, office: fc.boolean() }),
    step(3, 'logout', { where, who }),
    step(4, 'wait', { milliseconds: fc.constantFrom(5, 100, 300) }),
    step(2, 'cut', { where }),
    step(2, 'mend', { where }),
    step(1, 'restart'),
    step(2, 'snapshot'),
    step(2, 'rollBack'),
    step(1, 'calm'),
  ),
  { minLength: 50, maxLength: 60 },
)

test.each(fc.sample(steps, { seed: 20_261_221, numRuns: 8 }).map((script, index) => [index, script]))(
  'whatever Redis does, good users get in and logouts hold: run %i',
  async (_index, script) => {
    const { world, iam, admin, redis, inShop } = fleet
    // Without DELETE, only the fleet's own word keeps a token out.
    const authUrl = (await withoutDelete(iam.url)).url
    const instances = []
    for (let index = 0; index < INSTANCES; index++) {
      const [link, state] = [await linkTo(redis), { isFailing: false }]
      const onEvent = ({ type }) => type.startsWith('store_') && (state.isFailing = type === 'store_error')
      const kind = index % 2 ? 'ioredis' : 'node-redis'
      const auth = await fleet.instance({ kind, url: link.url, authUrl, idTokens: [iam.issuer], onEvent })
      instances.push({ link, state, auth })
    }
    // Each user has two sign-ins, one of them with an ID token.
    const holders = times(HOLDERS, (index) => {
      const user = world.user(`user-${index >> 1}`)
      return {
        name: user.name,
        token: index % 2 ? iam.mintIdToken(user) : iam.mintToken(user),
        outAt: new Set(),
      }
    })
    const [pending, violations] = [[], []]
    let rollBack = await snapshotOf(admin)

    async function request({ where, who, office }) {
      const holder = holders[who]
      const mustRefuse = holder.outAt.has(where)
      const answer = await instances[where].auth
        .exchange(holder.token, office ? world.inOffice : inShop)
        .catch((it) => it)
      if (answer.user && answer.user.name !== holder.name) violations.push('crossed')
      if (answer.user && mustRefuse) violations.push(`${who} admitted at ${where} after logout`)
      if (!answer.user && !(holder.isLeaving && answer.code === 'invalid_token')) violations.push(answer)
    }

    const actions = {
      request: (it) => void pending.push(request(it)),
      async logout({ where, who }) {
        holders[who].isLeaving = true
        await instances[where].auth.revoke(holders[who].token)
        holders[who].outAt.add(where)
      },
      wait: ({ milliseconds }) => sleep(milliseconds),
      cut: ({ where }) => instances[where].link.cut(),
      mend: ({ where }) => instances[where].link.mend(),
      restart: () => redis.restart(),
      snapshot: async () => (rollBack = await snapshotOf(admin)),
      rollBack: () => rollBack(),
      /** Once all can reach Redis again, every logout holds everywhere. */
      async calm() {
        for (const { link } of instances) link.mend()
        await sleep(500)
        await eventually(() => expect(instances.filter(({ state }) => state.isFailing)).toEqual([]))
        await oneSecond()
        for (const { outAt } of holders) if (outAt.size > 0) times(INSTANCES, (index) => outAt.add(index))
      },
    }
    for (const it of [...script, { kind: 'logout', where: 0, who: 0 }, { kind: 'calm' }])
      await actions[it.kind](it)
    times(INSTANCES, (where) => times(HOLDERS, (who) => actions.request({ where, who })))
    await Promise.all(pending)
    expect(violations).toEqual([])

    const late = await fleet.instance({ authUrl, idTokens: [iam.issuer] })
    expect(await Promise.all(holders.map(({ token }) => result(late.exchange(token, inShop))))).toEqual(
      holders.map(({ isLeaving }) => (isLeaving ? 'invalid_token' : 'ok')),
    )
  },
)
