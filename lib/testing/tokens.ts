import { digest } from '../model/token'
import type { GrantedScope } from '../model/user'
import type { Catalog } from './catalog'
import type { Directory } from './directory'
import type { Dialect } from './flavours'
import type { TestUser } from './types'
import { iamTime, idFor } from './wire'

export const IDENTITY_PROVIDER = 'ACME'

export interface TokenRecord {
  user: TestUser
  protocol: string
  methods: string[]
  issuedAt: number
  expiresAt: number
  scope?: GrantedScope
  delegated?: boolean
}

export function userIdOf({ name, domain, local = false }: TestUser): string {
  return idFor(JSON.stringify([name, domain.id, local]))
}

/** The tokens that a test IAM has issued, and the bodies that describe them. */
export class Tokens {
  readonly #records = new Map<string, TokenRecord>()

  constructor(
    private readonly directory: Directory,
    private readonly dialect: Dialect,
    private readonly catalog: Catalog,
  ) {}

  unscoped(user: TestUser, protocol: string, lifetimeSeconds = this.dialect.lifetimeSeconds): TokenRecord {
    const issuedAt = Date.now()
    const methods = [user.local ? 'password' : protocol]
    return { user, protocol, methods, issuedAt, expiresAt: issuedAt + lifetimeSeconds * 1000 }
  }

  issue(record: TokenRecord): string {
    const token = this.dialect.newToken()
    this.#records.set(keyOf(token), record)
    return token
  }

  find(token: unknown): TokenRecord | undefined {
    const record = typeof token === 'string' ? this.#records.get(keyOf(token)) : undefined
    if (!record || record.expiresAt <= Date.now()) return undefined
    return record.scope && this.directory.rolesOf(record.user, record.scope).length === 0 ? undefined : record
  }

  /** As on Keystone, the tokens that were obtained with it live on. */
  revoke(token: string): void {
    this.#records.delete(keyOf(token))
  }

  describe(record: TokenRecord, withCatalog: boolean): object {
    const { user, scope } = record
    const federation = {
      identity_provider: { id: IDENTITY_PROVIDER },
      protocol: { id: record.protocol },
      groups: (user.groups ?? []).map((group) => this.dialect.group(group)),
    }
    return {
      token: {
        methods: record.methods,
        issued_at: iamTime(record.issuedAt),
        expires_at: iamTime(record.expiresAt),
        user: {
          id: userIdOf(user),
          name: user.name,
          domain: user.domain,
          password_expires_at: this.dialect.noPasswordExpiry,
          ...(!user.local && { 'OS-FEDERATION': federation }),
        },
        ...(scope && { ...scope, roles: this.dialect.roles(this.directory.rolesOf(user, scope)) }),
        ...(scope && withCatalog && { catalog: this.catalog.describe() }),
        ...(record.delegated && this.dialect.delegation),
      },
    }
  }
}

/** Keystone takes a token with any padding. */
function keyOf(token: string): string {
  let end = token.length
  while (token[end - 1] === '=') end--
  return digest(token.slice(0, end))
}
