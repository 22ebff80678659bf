// Plain JavaScript, so that the benchmark can use it without a compiler.
const { execFileSync } = require('node:child_process')
const { join } = require('node:path')

function run(command, job) {
  const input = JSON.stringify(job)
  const output = execFileSync('/usr/bin/python3', [join(__dirname, 'oslo.py'), command], {
    input,
    maxBuffer: 1e8,
  })
  return JSON.parse(output)
}

/** The credentials that an OpenStack service would build for this user. */
function credentialsOf({ id, domain, roles, scope }) {
  return {
    user_id: id,
    user_domain_id: domain.id,
    project_id: scope.project?.id,
    project_domain_id: scope.project?.domain.id,
    domain_id: scope.domain?.id,
    roles,
  }
}

exports.keystoneRules = () => run('keystone-rules', {})

/** Gives oslo.policy's `verdicts` on the cases, and the `seconds` that it spent on them. */
exports.askOslo = (rules, cases) =>
  run('verdicts', {
    rules,
    cases: cases.map(({ rule, user, target }) => ({ rule, target, creds: credentialsOf(user) })),
  })
