import type { Request } from 'express'
import { isRecord, invalidOption, text, type Fields } from '../util/checks'
import { createGuard, serviceOf, type GuardOptions } from '../express/guard'
import type { Middleware } from '../express/refuse'
import { describeCharacter } from '../files/characters'
import { clear } from '../files/yaml'
import { readPolicyFile } from './file'
import { link, resolve, type ParsedRule } from './link'
import { failAt, parseRule } from './parse'
import { hasFields } from './values'
import { warnAboutUnusedParts } from './warning'

/** Rules by name. Each is text in oslo.policy's language, or a list of lists of checks. */
export type PolicyRules = Readonly<Record<string, string | readonly (string | readonly string[])[]>>

/** A set of compiled rules, as `createPolicy` and `loadPolicy` return it. */
export interface Policy {
  /**
   * Returns whether the rule admits the user. Returns false if there is no user, or if the policy has
   * neither this rule nor a rule named `default`. It does not check whether the user has expired.
   *
   * @param target The object that the user wants to act on. It supplies the values of `%(key)s`.
   * @param service The service that acts for the user, from `req.authInfo.service`. Pass it if the rule
   * can use `service_roles` or another `service_*` credential.
   *
   * @example
   * ```ts
   * import type { ScopedUser } from 'passport-scoped-token'
   * import { createPolicy } from 'passport-scoped-token/policy'
   * declare const user: ScopedUser
   * declare const reports: { owner: string }[]
   *
   * const policy = createPolicy({ 'reports:get': 'role:admin or user_id:%(owner)s' })
   * const visible = reports.filter((report) => policy.allows('reports:get', user, report))
   * ```
   */
  allows(ruleName: string, user: unknown, target?: object, service?: unknown): boolean

  /**
   * Returns a guard that responds with 403 `forbidden` unless the rule admits `req.user`. The `service_*`
   * credentials come from `req.authInfo.service`.
   *
   * @param targetOf Returns the rule's target, or a promise of it. If that is null or undefined, the request
   * gets 403. Default: an empty target.
   * @throws If the policy has neither this rule nor a rule named `default`.
   *
   * @example
   * ```ts
   * import express from 'express'
   * import { createPolicy } from 'passport-scoped-token/policy'
   * declare function findReport(id: unknown): Promise<{ owner: string } | null>
   *
   * const policy = createPolicy({ 'reports:delete': 'user_id:%(owner)s' })
   * const mayDelete = policy.require('reports:delete', (req) => findReport(req.params.id))
   * express.Router().delete('/reports/:id', mayDelete, (_req, res) => res.sendStatus(204))
   * ```
   */
  require(
    ruleName: string,
    targetOf?: (req: Request) => object | null | undefined,
    options?: GuardOptions,
  ): Middleware
}

/**
 * Compiles rules written in oslo.policy's language.
 *
 * @throws If a rule is invalid. The message names the rule and the position in it.
 *
 * @example
 * ```ts
 * import { createPolicy } from 'passport-scoped-token/policy'
 *
 * const policy = createPolicy({ owner: 'user_id:%(owner)s', 'reports:delete': 'role:admin or rule:owner' })
 * ```
 */
export function createPolicy(rules: PolicyRules): Policy {
  return policyOf(parseAll(fieldsOf(rules, 'the rules'), ''))
}

/**
 * Reads a YAML or JSON policy file, once and synchronously. Its rules replace the `defaults` of the same name.
 * Emits a process warning if the file has rules that nothing uses, or credentials that can never match.
 *
 * @throws If the file is missing, is larger than 1 MiB, or has an invalid rule.
 *
 * @example
 * ```ts
 * import { loadPolicy } from 'passport-scoped-token/policy'
 *
 * const policy = loadPolicy('/etc/reports/policy.yaml', { 'reports:delete': 'role:admin' })
 * ```
 */
export function loadPolicy(path: string, defaults: PolicyRules = {}): Policy {
  const defaultRules = parseAll(fieldsOf(defaults, 'the default rules'), ' in the defaults')
  const overrides = parseAll(
    readPolicyFile(text(path, 'the path of the policy file'), defaults),
    ` in ${path}`,
  )
  refuseLookAlikes(overrides, defaultRules)
  const policy = policyOf([...defaultRules, ...overrides])
  warnAboutUnusedParts(path, overrides, defaultRules)
  return policy
}

/**
 * Throws if an override's name differs from a default's only by look-alike characters. The default would
 * stay in force, and a warning would not help, because the name in it would look correct.
 */
function refuseLookAlikes(overrides: ParsedRule[], defaults: ParsedRule[]): void {
  const looksOf = (name: string): string => name.normalize('NFKC').replace(/\p{Dash}/gu, '-')
  const names = new Set(['default', ...defaults.map(({ name }) => name)])
  const byLooks = new Map(Array.from(names, (name) => [looksOf(name), name]))
  for (const { name, fail } of overrides) {
    const meant = byLooks.get(looksOf(name))
    if (meant === undefined || names.has(name)) continue
    const odd = name.match(/\P{ASCII}/gu)?.find((character) => !meant.includes(character))
    fail(`the name only looks like "${meant}"${odd ? `, since it holds ${describeCharacter(odd)}` : ''}`)
  }
}

function fieldsOf(value: unknown, name: string): Fields {
  if (!hasFields(value)) throw invalidOption(name, 'an object with keys, not an array, a Map or a promise')
  return value
}

function parseAll(rules: Fields, origin: string): ParsedRule[] {
  return Object.entries(rules).map(([name, rule]) => {
    const label = `rule "${name}"${origin}`
    const fail = failAt(label)
    // A rule with such a name would seem to override a default, while the default stayed in force.
    if (/^\s|\s$|[\p{Cc}\p{Cf}]/u.test(name)) fail('the name has padding or an invisible character')
    return { name, tree: parseRule(clear(rule), label), fail }
  })
}

function policyOf(rules: ParsedRule[]): Policy {
  const tests = link(new Map(rules.map((rule) => [rule.name, rule])))

  function allows(ruleName: string, user: unknown, target: object = {}, service?: unknown): boolean {
    const test = resolve(tests, text(ruleName, 'the rule name'))
    const fields = fieldsOf(target, 'the target')
    return isRecord(user) && test?.({ user, service }, fields) === true
  }

  return {
    allows,
    require(ruleName, targetOf, options) {
      if (!resolve(tests, text(ruleName, 'the rule name'))) {
        failAt(`rule "${ruleName}"`)('the policy has no such rule and no default rule')
      }
      if (targetOf !== undefined && typeof targetOf !== 'function')
        throw invalidOption('targetOf', 'a function')

      const decide = async (user: Fields, req: Request): Promise<boolean> => {
        const target = targetOf ? await Promise.resolve(targetOf(req)) : {}
        return target !== undefined && target !== null && allows(ruleName, user, target, serviceOf(req))
      }
      const message = `The policy rule "${ruleName}" does not allow this request.`
      return createGuard({ allows: decide, reason: 'forbidden', message }, options)
    },
  }
}
