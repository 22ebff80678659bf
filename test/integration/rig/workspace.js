// A temporary folder, and the processes that run in it.
const { execFile } = require('node:child_process')
const fs = require('node:fs')
const os = require('node:os')
const path = require('node:path')
const { promisify } = require('node:util')
const { startChild, stopChild, waitForPort } = require('./processes')

const NOBODY = 65534

function createWorkspace() {
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'keystone-rig-'))
  // Apache will not serve as root, so under root everything here belongs to nobody.
  const owner = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined
  const own = (file) => owner && fs.chownSync(file, owner.uid, owner.gid)
  own(dir)

  // The caller's environment stays out: a pyenv or virtualenv on PATH would hide Debian's Python.
  const env = { PATH: '/usr/sbin:/usr/bin:/sbin:/bin', LANG: 'C.UTF-8', HOME: dir }
  const spawnOptions = (extraEnv) => ({ ...owner, cwd: dir, env: { ...env, ...extraEnv } })
  const children = []

  function write(name, content) {
    const file = path.join(dir, name)
    fs.mkdirSync(path.dirname(file), { recursive: true, mode: 0o700 })
    own(path.dirname(file))
    fs.writeFileSync(file, content, { mode: 0o600 })
    own(file)
  }

  return {
    dir,
    write,
    read: (name) => fs.readFileSync(path.join(dir, name), 'utf8'),

    /** Copies files from `templates/`, filling in each `{{name}}`. */
    render(names, values) {
      const all = { dir, ...values }
      for (const name of names) {
        const template = fs.readFileSync(path.join(__dirname, 'templates', name), 'utf8')
        write(
          name,
          template.replace(/\{\{(\w+)\}\}/g, (_, key) => all[key]),
        )
      }
    },

    run: (command, args) => promisify(execFile)(command, args, spawnOptions()),

    async serve(port, command, args, extraEnv) {
      // In a process group of its own, because Apache signals its whole group when it stops.
      const child = startChild(command, args, { ...spawnOptions(extraEnv), detached: true })
      children.push(child)
      await waitForPort(child, port)
    },

    async remove() {
      await Promise.all(children.map((child) => stopChild(child)))
      fs.rmSync(dir, { recursive: true, force: true })
    },
  }
}

module.exports = { createWorkspace }
