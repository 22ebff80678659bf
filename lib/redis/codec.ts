/** The records of format `v1.`. Their field names are fixed; a new field must be one that a reader can ignore. */

import { scopedTokenTag, type Cached, type UnscopedToken, type Verdict } from '../cache/entry'
import type { Ban, Revocation } from '../cache/revocations'

interface BanRecord {
  family: string
  issuedAt: number
  expiresAt: number
  /** Absent for an ID token. */
  kind?: Ban['kind']
}

type Renamed = 'kind' | 'fingerprints' | 'idToken'

export type ValueRecord = { families: string[] } & (
  | ({ kind: 'verdict' } & Omit<Verdict, Renamed>)
  | ({ kind: 'trade'; idToken: BanRecord } & Omit<UnscopedToken, Renamed>)
)

/** A place in the log of revocations. */
export interface Place {
  epoch: string
  position: number
}

/** The place is where its writer stood when it asked the IAM. */
export interface EntryRecord extends Place {
  value: ValueRecord
  checkedAt: number
}

export interface RevocationRecord {
  tags: string[]
  loggedOut?: string[]
  banned?: BanRecord[]
  sender: string
  /** Stays the same when it is published again. Not every writer gives one. */
  id?: string
}

export function encodeValue({ fingerprints: families, ...value }: Cached): ValueRecord {
  if (value.kind === 'verdict') return { ...value, families }
  const { fingerprint: family, ...times } = value.idToken
  return { ...value, kind: 'trade', families, idToken: { family, ...times } }
}

export function decodeValue({ families: fingerprints, ...value }: ValueRecord): Cached {
  if (value.kind === 'verdict') {
    return { ...value, fingerprints, tags: [...new Set([...value.tags, scopedTokenTag(value.token)])] }
  }
  const { family: fingerprint, issuedAt, expiresAt } = value.idToken
  return { ...value, kind: 'unscoped', fingerprints, idToken: { fingerprint, issuedAt, expiresAt } }
}

export function encodeRevocation(id: string, { tags, bans = [], loggedOut }: Revocation): RevocationRecord {
  const banned = bans.map(({ fingerprint: family, ...ban }) => ({ family, ...ban }))
  return { tags, loggedOut, banned, sender: id, id }
}

export function decodeRevocation({ tags, banned = [], loggedOut }: RevocationRecord): Revocation {
  const bans = banned.map(({ family: fingerprint, kind = 'id-token', ...times }) => ({
    fingerprint,
    kind,
    ...times,
  }))
  return { tags, bans, loggedOut }
}
