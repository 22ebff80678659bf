// A real Redis that a test can freeze and restart.
const os = require('node:os')
const { freePort, startChild, stopChild, waitForPort } = require('./processes')

async function launch(port) {
  // The odd file name keeps Redis from loading a dump.rdb that someone left in the folder.
  const settings = { bind: '127.0.0.1', port, save: '', appendonly: 'no', dbfilename: `none-${port}.rdb` }
  const args = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)])
  const child = startChild('redis-server', args, { cwd: os.tmpdir() })
  await waitForPort(child, port)
  return child
}

async function startRedis() {
  const port = await freePort()
  let child = await launch(port)
  // SIGKILL is the one signal that also ends a frozen server, and there is nothing to save.
  const stop = () => stopChild(child, 'SIGKILL')

  return {
    url: `redis://127.0.0.1:${port}`,
    port,
    freeze: () => void child.kill('SIGSTOP'),
    thaw: () => void child.kill('SIGCONT'),
    /** Comes back empty on the same port, also after `stop` or `freeze`. */
    async restart() {
      await stop()
      child = await launch(port)
    },
    stop,
  }
}

module.exports = { startRedis }
