import { isDate } from 'node:util/types'
import { asError } from '../express/refuse'
import { SESSION_VERSION } from '../express/token-sources'
import { digest } from '../model/token'
import { isRecord, type Fields } from '../util/checks'
import { Deadline } from '../util/deadline'

export type Done = (error?: unknown, result?: unknown) => void

/** The part of an express-session store that the routers use. */
export interface SessionStore {
  get(id: string, done: Done): void
  set(id: string, data: object, done: Done): void
  destroy(id: string, done: Done): void
  touch?(id: string, data: object, done: Done): void
}

/** A stored record. `at` is when it was written. */
export type Dated = Fields & { at: number }

// Stores that have refused the long record ids of releases 0.1 and 0.2. Those releases cannot work with such a store,
// so it needs no copies for them.
const refusesLongIds = new WeakSet<SessionStore>()

/**
 * Keeps the routers' own records in the app's session store. They are outside any session, because
 * express-session saves a whole session at once, so one request could overwrite what another has written.
 */
export class RecordStore {
  constructor(
    private readonly store: SessionStore,
    readonly timeoutMs = Infinity,
  ) {}

  /** Returns the same store with a time limit for each call. */
  within(timeoutMs: number): RecordStore {
    return new RecordStore(this.store, timeoutMs)
  }

  /** A failed write is tried once more, because Prisma's store fails the second of two simultaneous first writes. */
  save(name: string, fields: object, lifetimeMs: number): Promise<void> {
    const write = (): Promise<void> => this.#write('set', idOf(name), fields, lifetimeMs)
    return this.#inTime(write().catch(write))
  }

  /** Restarts a record's lifetime. It needs all of the record, because some stores do this by writing it. */
  touch(name: string, fields: object, lifetimeMs: number): Promise<void> {
    return this.#inTime(this.#write(this.store.touch ? 'touch' : 'set', idOf(name), fields, lifetimeMs))
  }

  /** Returns undefined for a record that is missing, of an unknown version, or older than `maxAgeMs`. */
  load(name: string, maxAgeMs = Infinity): Promise<Dated | undefined> {
    return this.#inTime(this.#get(idOf(name), maxAgeMs))
  }

  async delete(name: string): Promise<void> {
    await this.#inTime(call((done) => this.store.destroy(idOf(name), done)))
  }

  /**
   * Saves a record that releases 0.1 and 0.2 also use. Their id for it is the name itself, which is too long for
   * some stores. A copy is kept under that id where possible, so that an older instance can finish the login.
   */
  async saveCompatible(name: string, fields: object, lifetimeMs: number): Promise<void> {
    await this.save(name, fields, lifetimeMs)
    if (refusesLongIds.has(this.store)) return
    await this.#write('set', name, fields, lifetimeMs).catch(() => refusesLongIds.add(this.store))
  }

  /** Like `load`, but also finds a record that an older instance saved. */
  async loadCompatible(name: string, maxAgeMs: number): Promise<Dated | undefined> {
    return (await this.load(name, maxAgeMs)) ?? this.#get(name, maxAgeMs).catch(() => undefined)
  }

  async deleteCompatible(name: string): Promise<void> {
    const deletingCopy = call((done) => this.store.destroy(name, done)).catch((error: unknown) => {
      if (!refusesLongIds.has(this.store) && !isNotFound(error)) throw error
    })
    await Promise.all([this.delete(name), deletingCopy])
  }

  #inTime<T>(work: Promise<T>): Promise<T> {
    return this.timeoutMs === Infinity ? work : new Deadline(this.timeoutMs, storeTimeout).race(work)
  }

  async #write(method: 'set' | 'touch', id: string, fields: object, lifetimeMs: number): Promise<void> {
    // Stores take a record's lifetime from its `cookie` field.
    const maxAge = Math.max(1000, Math.ceil(lifetimeMs))
    const cookie = { expires: new Date(Date.now() + maxAge), maxAge, originalMaxAge: maxAge }
    await call((done) => this.store[method]?.(id, { ...dated(fields), cookie }, done))
  }

  async #get(id: string, maxAgeMs: number): Promise<Dated | undefined> {
    const record = await call((done) => this.store.get(id, done)).catch((error: unknown) => {
      if (!isNotFound(error)) throw error
    })
    return readDated(record, maxAgeMs)
  }
}

export function storeTimeout(timeoutMs: number): Error {
  return new Error(`passport-scoped-token: the session store did not respond within ${timeoutMs} ms`)
}

/** Drops the fields that are null or undefined, at any depth. connect-mongo can return null where undefined was stored. */
export function withoutNulls<T>(value: T): T {
  if (!isRecord(value) || isDate(value)) return value
  const copy: Fields = {}
  for (const name in value) if (value[name] != null) copy[name] = withoutNulls(value[name])
  return copy as T
}

/** 32 characters, like express-session's own ids. connect-session-sequelize has room for only 36. */
function idOf(name: string): string {
  return `pst-${digest(name).slice(0, 28)}`
}

/** By express-session's contract, a store may report a missing record with this error code. */
function isNotFound(error: unknown): boolean {
  return isRecord(error) && error.code === 'ENOENT'
}

export function call(action: (done: Done) => void): Promise<unknown> {
  // `promisify` would cost more than the rest of a read, because it copies the function's properties on every call.
  return new Promise((resolve, reject) =>
    action((error, result) => (error ? reject(asError(error)) : resolve(result))),
  )
}

export function dated(fields: object): Dated {
  return { at: Date.now(), ...fields, version: SESSION_VERSION }
}

export function readDated(value: unknown, maxAgeMs: number): Dated | undefined {
  if (!isRecord(value) || value.version !== SESSION_VERSION || typeof value.at !== 'number') return undefined
  return Math.abs(Date.now() - value.at) < maxAgeMs ? (value as Dated) : undefined
}
