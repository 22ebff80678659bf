// Two instances of console-app.js behind an nginx that ends TLS and strips /console.
const { freePort, startChild, stopChild, waitForPort } = require('./processes')
const { createWorkspace } = require('./workspace')

const GATE = { username: 'gate', password: 'open' }
const CERTIFICATE = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost'

/** Serves https://localhost:`port`/console/. With `gated`, nginx asks for the password in `GATE`. */
async function startFleet({ port, gated = false, ...settings }) {
  const workspace = createWorkspace()
  const instances = []
  async function stop() {
    await Promise.all([workspace.remove(), ...instances.map(({ child }) => stopChild(child))])
  }

  try {
    while (instances.length < 2) {
      const own = await freePort()
      const env = { PATH: process.env.PATH, CONSOLE_SETTINGS: JSON.stringify({ ...settings, port: own }) }
      const child = startChild(process.execPath, [require.resolve('./console-app')], { env })
      instances.push({ child, server: `server 127.0.0.1:${own};` })
      await waitForPort(child, own)
    }
    await workspace.run('openssl', [...CERTIFICATE.split(' '), '-keyout', 'key.pem', '-out', 'cert.pem'])
    workspace.write('passwords', `${GATE.username}:{PLAIN}${GATE.password}\n`)
    workspace.render(['nginx.conf'], {
      port,
      servers: instances.map(({ server }) => server).join(' '),
      gate: gated ? `auth_basic gate; auth_basic_user_file ${workspace.dir}/passwords;` : '',
    })
    await workspace.serve(port, 'nginx', ['-e', 'stderr', '-c', `${workspace.dir}/nginx.conf`])
    return { stop }
  } catch (error) {
    await stop()
    throw error
  }
}

module.exports = { startFleet, GATE }
