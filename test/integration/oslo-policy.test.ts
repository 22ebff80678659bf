import { createPolicy, type PolicyRules } from 'passport-scoped-token/policy'
import { casesFor, randomRules, users } from './oslo-policy/cases'
import { askOslo, credentialNames, keystoneRules } from './oslo-policy/oslo'

interface Case {
  rule: string
  user: object
  target: Record<string, unknown>
}

/** oslo.policy takes flat keys only. */
function nested(flat: Case['target']): object {
  const root: Case['target'] = {}
  for (const [key, value] of Object.entries(flat)) {
    const path = key.split('.')
    const last = path.pop() as string
    path.reduce((holder, step) => (holder[step] ??= {}) as Case['target'], root)[last] = value
  }
  return root
}

function expectSameVerdicts(rules: PolicyRules, cases: Case[]): void {
  const policy = createPolicy(rules)
  const verdicts: boolean[] = askOslo(rules, cases).verdicts
  const differences = cases
    .map((sample, index) => ({ ...sample, text: rules[sample.rule], oslo: verdicts[index] }))
    .filter(({ rule, user, target, oslo }) =>
      [target, nested(target)].some((form) => policy.allows(rule, user, form) !== oslo),
    )
  expect(differences.slice(0, 3)).toEqual([])

  // Agreement would prove little if nearly every verdict were the same.
  const shareAllowed = verdicts.filter(Boolean).length / cases.length
  expect(shareAllowed).toBeGreaterThan(0.1)
  expect(shareAllowed).toBeLessThan(0.9)
}

test("agrees with oslo.policy on Keystone's default rules", () => {
  const rules: PolicyRules = keystoneRules()
  expect(Object.keys(rules).length).toBeGreaterThan(150)
  expectSameVerdicts(rules, casesFor(rules, 100, 1, [...Object.keys(rules), 'missing']))
})

test('agrees with oslo.policy on every credential that oslo.context and Keystone make of a user', () => {
  const names: string[] = credentialNames(users(50, 1))
  expect(names).toEqual(expect.arrayContaining(['project', 'user_domain_name', 'token.project.domain.id']))
  const rules = Object.fromEntries(
    names.flatMap((name) => [
      [name, `${name}:%(wanted)s or ${name}:admin`],
      [`not ${name}`, `not ${name}:%(wanted)s`],
    ]),
  )
  expectSameVerdicts(rules, casesFor(rules, 150, 1))
})

test.each([100, 200, 300])('agrees with oslo.policy on random rules from seed %i', (seed) => {
  const rules: PolicyRules = randomRules(200, seed)
  expectSameVerdicts(rules, casesFor(rules, 20, seed, [...Object.keys(rules), 'missing']))
})
