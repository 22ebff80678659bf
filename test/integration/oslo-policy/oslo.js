// Plain JavaScript, so that the benchmark can use it without a compiler.
const { join } = require('node:path')
const { runPython } = require('../python')

const run = (command, job) => runPython([join(__dirname, 'oslo.py'), command], job)

exports.keystoneRules = () => run('keystone-rules', {})

/** The name of each credential that Python has a value for, with one of these users. */
exports.credentialNames = (users) => run('credential-names', { users })

/** Gives oslo.policy's `verdicts` on the cases, and the `seconds` that it spent on them. */
exports.askOslo = (rules, cases) => run('verdicts', { rules, cases })
