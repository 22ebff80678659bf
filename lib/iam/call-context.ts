import { isIPv4, isIPv6 } from 'node:net'
import type { Deadline } from '../util/deadline'

/** Describes the task that an IAM call belongs to. The call queue uses it to share the IAM's capacity fairly. */
export interface CallContext {
  /**
   * - `cached`: the call renews a cache entry, or logs out a token that has one.
   * - `known`: there is some other reason to expect a valid token, or the app itself made the call.
   * - `unknown`: the token could be anything. These calls wait behind the others.
   */
  readonly priority: 'cached' | 'known' | 'unknown'
  /** Who the call is for, usually the result of `clientOf`. */
  readonly client: string
  /** Identifies the token, so that the tokens of one client take turns. */
  readonly decodedHash: string
  readonly deadline: Deadline
  /** Set when the task's first call starts. Its later calls finish that work, so they do not wait behind new tasks. */
  isFollowUp?: boolean
  /** Set when the pacer has counted the task as a success or a refusal. A task counts only once. */
  isCounted?: boolean
  /** Set when the pacer has counted the task as a refusal. Calling it counts a success, which outweighs that. */
  forgive?: () => void
}

/** The source of a request. Express computes `ip` on every read, so it is read only on a cache miss. */
export interface Peer {
  readonly ip?: string | undefined
}

/** Returns the peer's IPv4 address, or the /64 of its IPv6 address. All peers without an address are one client. */
export function clientOf(peer: Peer | undefined): string {
  // Some proxies add the port, which differs with every connection.
  const ip = (peer?.ip ?? '').replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2').replace(/%.*/, '')
  if (!isIPv6(ip)) return isIPv4(ip) ? ip : ''

  // The URL parser normalizes the address, and writes an embedded IPv4 address in hexadecimal too.
  const [head = [], tail = []] = new URL(`http://[${ip}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean))
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail]
  if (groups.slice(0, 6).join(':') !== '0:0:0:0:0:ffff') return groups.slice(0, 4).join(':')
  const mapped = groups.slice(6).map((group) => group.padStart(4, '0'))
  return Buffer.from(mapped.join(''), 'hex').join('.')
}
