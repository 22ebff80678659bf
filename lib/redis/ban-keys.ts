import type { Ban } from '../cache/revocations'
import type { Connection } from './connection'
import { BAN } from './scripts'
import type { Sealer } from './sealer'

const PAGE_LENGTH = 200
const MAX_UNWRITTEN = 100_000

/** A key for each ban, since a ban must outlast its item in the log, which later ones push out. */
export class BanKeys {
  readonly #unwritten = new Set<Ban>()

  constructor(
    private readonly connection: Connection,
    private readonly sealer: Sealer,
  ) {}

  get isFlushed(): boolean {
    return this.#unwritten.size === 0
  }

  async read(fingerprint: string): Promise<Ban | undefined> {
    const remainingMs = Number(await this.connection.try('PTTL', this.sealer.name('ban', fingerprint)))
    if (!(remainingMs > 0)) return undefined
    // The key remains, so this copy may be the first to make room.
    return { fingerprint, kind: 'unconfirmed', issuedAt: 0, expiresAt: Date.now() + remainingMs }
  }

  writeLater(bans: Iterable<Ban>): void {
    for (const ban of bans) if (this.#unwritten.size < MAX_UNWRITTEN) this.#unwritten.add(ban)
  }

  /** Writes a page of the bans, by default of those that are waiting. The rest wait. */
  async write(bans: Iterable<Ban> = this.#unwritten): Promise<void> {
    const writes: Promise<void>[] = []
    for (const ban of bans) if (writes.push(this.#write(ban)) === PAGE_LENGTH) break
    await Promise.all(writes)
  }

  async #write(ban: Ban): Promise<void> {
    const lifetimeMs = Math.ceil(ban.expiresAt - Date.now())
    const name = this.sealer.name('ban', ban.fingerprint)
    if (lifetimeMs <= 0 || (await this.connection.try(BAN, name, lifetimeMs)) !== undefined)
      this.#unwritten.delete(ban)
  }
}
