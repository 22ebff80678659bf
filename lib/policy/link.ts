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
  function linkRule(rule: ParsedRule, trail: ParsedRule[], above: number): Linked {
    const linked = finished.get(rule) ?? linkTree(rule.tree, [...trail, rule], above)
    if (linked.depth > MAX_DEPTH) rule.fail(tooDeep)
    if (linked.checks > MAX_CHECKS)
      rule.fail(`more than ${MAX_CHECKS} checks, counting the rules that it names`)
    finished.set(rule, linked)
    return linked
  }

  function linkTree(tree: Tree, trail: ParsedRule[], above: number): Linked {
    // Checked on the way down too, before a long chain can overflow the stack.
    if (above > MAX_DEPTH) trail[0]?.fail(tooDeep)
    if (tree.type === 'check') return { test: tree.test, depth: 0, checks: 1 }

    if (tree.type === 'rule') {
      const rule =
        resolve(rules, tree.name) ?? tree.fail(`there is no rule "${tree.name}" and no default rule`)
      if (trail.includes(rule)) {
        const cycle = [...trail.slice(trail.indexOf(rule)), rule].map(({ name }) => name).join(' -> ')
        const detour = rule.name === tree.name ? '' : `, since there is no rule "${tree.name}"`
        tree.fail(`the rules form a cycle: ${cycle}${detour}`)
      }
      const inner = linkRule(rule, trail, above + 1)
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

  return new Map(Array.from(rules, ([name, rule]) => [name, linkRule(rule, [], 0).test]))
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
