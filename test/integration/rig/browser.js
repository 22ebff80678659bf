// Launches the system's Chromium, since playwright-core brings no browser of its own.
const fs = require('node:fs')
const path = require('node:path')
const { chromium } = require('playwright-core')

const QUIET_FLAGS = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--disable-gpu',
  '--no-first-run',
  // Chromium looks up some of Google's hosts in spite of the flags above.
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1',
]

function findChromium() {
  if (process.env.CHROMIUM_PATH) return process.env.CHROMIUM_PATH
  const candidates = (process.env.PATH ?? '').split(path.delimiter).map((dir) => path.join(dir, 'chromium'))
  const found = candidates.find((file) => fs.existsSync(file))
  if (!found) throw new Error('No chromium on PATH: run test/integration/rig/install.sh or set CHROMIUM_PATH')
  return found
}

/** A headless Playwright `Browser` that resolves only localhost and 127.0.0.1. `options` go to Playwright's `launch`. */
async function launchChromium(options) {
  return chromium.launch({ executablePath: findChromium(), args: QUIET_FLAGS, ...options })
}

module.exports = { launchChromium }
