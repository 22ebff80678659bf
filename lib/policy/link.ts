/** Joins parsed rules into functions, and resolves each `rule:` once. */

import type { Fail, Test, Verdict } from './check'
import { MAX_DEPTH, type Tree } from './parse'

/** A few rules that each name the next twice would otherwise take years to evaluate. */
const MAX_CHECKS = 10_000

export interface ParsedRule {
  name: string
  tree: Tree
  fail: Fail
}

/** A rule, with the name by which it was reached. They differ where `default` stands in. */
interface Step {
  rule: ParsedRule
  name: string
}

interface Linked {
  test: Test
  /** Both count through every `rule:`. */
  depth: number
  checks: number
}

/** A name that is not defined means the rule `default`. */
export function resolve<T>(rules: ReadonlyMap<string, T>, name: string): T | undefined {
  return rules.get(name) ?? rules.get('default')
}

export function link(rules: ReadonlyMap<string, ParsedRule>): Map<string, Test> {
  const finished = new Map<ParsedRule, Linked>()
  const tooDeep = `nested more than ${MAX_DEPTH} deep, counting the rules that it names`

  /** `trail` holds the rules that led here, outermost first; `above` is the number of levels in them. */
  function linkRule(step: Step, trail: Step[], above: number): Linked {
    const { rule } = step
    const linked = finished.get(rule) ?? linkTree(rule.tree, [...trail, step], above)
    if (linked.depth > MAX_DEPTH) rule.fail(tooDeep)
    if (linked.checks > MAX_CHECKS)
      rule.fail(`more than ${MAX_CHECKS} checks, counting the rules that it names`)
    finished.set(rule, linked)
    return linked
  }

  function linkTree(tree: Tree, trail: Step[], above: number): Linked {
    // Checked on the way down too, before a long chain can overflow the stack.
    if (above > MAX_DEPTH) trail[0]?.rule.fail(tooDeep)
    if (tree.type === 'check') return { test: tree.test, depth: 0, checks: 1 }

    if (tree.type === 'rule') {
      const rule =
        resolve(rules, tree.name) ?? tree.fail(`there is no rule "${tree.name}" and no default rule`)
      const step = { rule, name: tree.name }
      const start = trail.findIndex((earlier) => earlier.rule === rule)
      if (start !== -1) tree.fail(describeCycle([...trail.slice(start + 1), step], rule))
      const inner = linkRule(step, trail, above + 1)
      return parent([inner], inner.test)
    }

    if (tree.type === 'not') {
      const inner = linkTree(tree.operand, trail, above + 1)
      return parent([inner], negate(inner.test))
    }

    const operands = tree.operands.map((operand) => linkTree(operand, trail, above + 1))
    const tests = operands.map(({ test }) => test)
    return parent(operands, untilOneIs(tree.type === 'or', tests))
  }

  return new Map(Array.from(rules, ([name, rule]) => [name, linkRule({ rule, name }, [], 0).test]))
}

function describeCycle(steps: Step[], first: ParsedRule): string {
  const names = [first, ...steps.map(({ rule }) => rule)].map(({ name }) => name)
  const missing = steps.find(({ rule, name }) => rule.name !== name)
  const detour = missing ? `, since there is no rule "${missing.name}"` : ''
  return `the rules form a cycle: ${names.join(' -> ')}${detour}`
}

function parent(children: Linked[], test: Test): Linked {
  return {
    test,
    depth: 1 + children.reduce((most, { depth }) => Math.max(most, depth), 0),
    checks: children.reduce((sum, { checks }) => sum + checks, 0),
  }
}

function negate(test: Test): Test {
  return (user, target) => {
    const verdict = test(user, target)
    return verdict === undefined ? undefined : !verdict
  }
}

/** One true operand decides an `or`, and one false operand an `and`. */
function untilOneIs(decisive: boolean, tests: Test[]): Test {
  return (user, target) => {
    let result: Verdict = !decisive
    for (const test of tests) {
      const verdict = test(user, target)
      if (verdict === decisive) return decisive
      if (verdict === undefined) result = undefined
    }
    return result
  }
}
