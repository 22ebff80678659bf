const { execFileSync } = require('node:child_process')

/** Runs Debian's Python, which has the OpenStack packages, with JSON in and out. */
exports.runPython = (args, job) =>
  JSON.parse(execFileSync('/usr/bin/python3', args, { input: JSON.stringify(job), maxBuffer: 1e8 }))
