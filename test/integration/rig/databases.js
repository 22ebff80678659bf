// Real PostgreSQL and MongoDB servers, for the session stores that need one.
//   MONGOD_PATH  The mongod program. Debian has none, so the tests on MongoDB are skipped without it.
const fs = require('node:fs')
const os = require('node:os')
const path = require('node:path')
const { freePort, startChild, stopChild, waitForPort, waitUntil } = require('./processes')
const { createWorkspace } = require('./workspace')

const HOST = '127.0.0.1'
const POSTGRES_VERSIONS = '/usr/lib/postgresql'
const { MONGOD_PATH } = process.env

/** Debian keeps the server's programs off PATH, in one folder for each version. */
function findPostgres() {
  const versions = fs.existsSync(POSTGRES_VERSIONS) ? fs.readdirSync(POSTGRES_VERSIONS) : []
  const folder = versions
    .map((version) => path.join(POSTGRES_VERSIONS, version, 'bin'))
    .findLast((bin) => fs.existsSync(path.join(bin, 'initdb')))
  if (!folder) throw new Error('PostgreSQL is not installed: run test/integration/rig/install.sh')
  return folder
}

/** Starts an empty PostgreSQL. Resolves to `{ url, stop }`. */
async function startPostgres() {
  const bin = findPostgres()
  const port = await freePort()
  const workspace = createWorkspace()
  const url = `postgres://rig@${HOST}:${port}/postgres`
  const settings = [`listen_addresses=${HOST}`, `port=${port}`, 'unix_socket_directories=']
  try {
    await workspace.run(`${bin}/initdb`, ['--username=rig', '--auth=trust', '--no-sync', 'data'])
    await workspace.serve(port, `${bin}/postgres`, ['-D', 'data', ...settings.map((it) => `--${it}`)])
    // The server opens its port before it accepts queries.
    await waitUntil('PostgreSQL', () => workspace.run(`${bin}/pg_isready`, ['-d', url]).catch(() => false))
    return { url, stop: workspace.remove }
  } catch (error) {
    await workspace.remove()
    throw error
  }
}

/** Starts an empty MongoDB. Resolves to `{ url, stop }`. */
async function startMongo() {
  const port = await freePort()
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'mongo-rig-'))
  const flags = [`--bind_ip=${HOST}`, `--port=${port}`, `--dbpath=${dir}`, '--nounixsocket', '--quiet']
  const child = startChild(MONGOD_PATH, flags)
  async function stop() {
    await stopChild(child, 'SIGKILL')
    fs.rmSync(dir, { recursive: true, force: true })
  }
  try {
    await waitForPort(child, port)
    return { url: `mongodb://${HOST}:${port}/rig`, stop }
  } catch (error) {
    await stop()
    throw error
  }
}

module.exports = { startPostgres, startMongo, hasMongo: Boolean(MONGOD_PATH) }
