// A session store with the habits of real ones. Each instance has its own connection, which faults can hit.

const { Store } = require('express-session')

function createStore(world) {
  const { faults, setup } = world
  const rows = new Map()

  function find(id) {
    const row = rows.get(id)
    return row && row.until > Date.now() ? row : undefined
  }

  // A store's own `ttl` overrides the lifetime that a record asks for.
  const endOf = ({ cookie }) => Date.now() + (setup.storeTtlMs ?? cookie.maxAge ?? Infinity)

  /** Rule 3: only the app's own write may change `note`, and each of its writes has a new value. */
  function checkNote(id, data, hasJustRead) {
    const old = find(id) && JSON.parse(find(id).text).note
    const isNew = data.note !== undefined && !world.notes.has(data.note)
    world.notes.add(data.note)
    if (old === undefined || data.note === old || isNew) return
    // A store cannot update one field, so the app's write can land between a read and the write that follows at once.
    if (hasJustRead) world.count('session writes lost between one read and its write')
    else world.violate(3, 'the library undid a change to the session')
  }

  return function connect(instance) {
    const lastRead = new Map()
    const call = (name, id, done, effect) => {
      if (instance.hasCrashed) return
      void faults.run('store', instance, `${name} ${id}`, effect).then(({ fault, result }) => {
        if (instance.hasCrashed) return
        if (name === 'get') lastRead.set(id, Date.now())
        if (fault || result instanceof Error) done(new Error('The store failed'))
        else done(null, result)
      })
    }

    return Object.assign(new Store(), {
      get: (id, done) => call('get', id, done, () => find(id) && JSON.parse(find(id).text)),
      destroy: (id, done) => call('destroy', id, done, () => void rows.delete(id)),
      touch(id, data, done) {
        // connect-memcached writes all of the data. For a session, that is the app's own risk.
        if (setup.storeTouchWrites && id.startsWith('pst-')) this.set(id, data, done)
        else call('touch', id, done, () => void (find(id) && (find(id).until = endOf(data))))
      },
      set(id, data, done) {
        // connect-mongo without `stringify` turns undefined into null.
        const text = JSON.stringify(data, setup.storeHasNulls ? (_key, value) => value ?? null : undefined)
        const [wasMissing, hasJustRead] = [!find(id), lastRead.get(id) === Date.now()]
        call('set', id, done, () => {
          // Prisma's store looks a record up and then creates it.
          if (setup.storeCreates && wasMissing && find(id)) return new Error()
          if (!instance.isOld) checkNote(id, JSON.parse(text), hasJustRead)
          world.trace(`${instance.name}: set ${id} ${text.replace(/"cookie":\{.*?\}|eyJ[\w.-]+/g, '')}`)
          rows.set(id, { text, until: endOf(data) })
        })
      },
    })
  }
}

module.exports = { createStore }
