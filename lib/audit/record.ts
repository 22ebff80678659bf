/** Describes one request as a CADF event, with the field names of keystonemiddleware's audit filter. */

import { randomUUID } from 'node:crypto'
import type { Request, Response } from 'express'
import { AuthInfo } from '../core/auth-info'
import { mainDecisionOf, refusalsOf } from '../express/decision'
import { UserRefusal } from '../model/errors'
import type { EventUser } from '../model/user'

/** Who made a request. */
export interface AuditInitiator {
  typeURI: 'service/security/account/user'
  /** The user's id, or `'unknown'` if the request had no valid token. */
  id: string
  /** The user's name, or `'unknown'` if the request had no valid token. */
  name: string
  /** The id of the user's own domain. */
  domain?: string
  /** The id of the project that the token is scoped to. */
  project_id?: string
  /** The id of the domain that the token is scoped to. */
  domain_id?: string
  /** Present if the token is system-scoped. */
  system_scope?: 'all'
  /** The user id of the service that acted for the user, if the request had a valid service token. */
  service_user_id?: string
  /** `address` is Express's `req.ip`, so it follows the app's `trust proxy` setting. */
  host: { address: string }
}

/** A CADF event that describes one request. It is plain JSON, and has no token and no query string. */
export interface AuditRecord {
  typeURI: 'http://schemas.dmtf.org/cloud/audit/1.0/event'
  eventType: 'activity'
  /** A random UUID. */
  id: string
  /** When the request arrived, in ISO 8601 with the offset `+00:00`. */
  eventTime: string
  /** `'read'` for GET and HEAD, `'create'` for POST, `'update'` for PUT and PATCH, and `'delete'` for DELETE. */
  action: 'read' | 'create' | 'update' | 'delete' | 'unknown'
  /**
   * `'failure'` for a status of 400 or more, and `'success'` for a lower one. It is `'unknown'` if the
   * connection closed before the app had either failed the request or ended its response.
   */
  outcome: 'success' | 'failure' | 'unknown'
  /** The HTTP status, as a string. It is absent if the connection closed before the app had sent one. */
  reason?: { reasonType: 'HTTP'; reasonCode: string }
  initiator: AuditInitiator
  /** The app. Its `id` is `'unknown'`; replace it if several apps write to one log. */
  target: { typeURI: string; id: string }
  /** CADF's way to say that the target itself wrote the record. */
  observer: { id: 'target' }
  /** The path as the client sent it, including the mount points of routers. */
  requestPath: string
}

/**
 * @internal The values that are read when the request arrives. The address is among them, because a closed
 * socket has none.
 */
export interface Arrival {
  time: number
  address: string | undefined
}

const UNKNOWN = 'unknown'

const ACTIONS = new Map<string, AuditRecord['action']>([
  ['GET', 'read'],
  ['HEAD', 'read'],
  ['POST', 'create'],
  ['PUT', 'update'],
  ['PATCH', 'update'],
  ['DELETE', 'delete'],
])

/** A client may send a whole URL in place of a path, and its origin may include a password. */
const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/[^/]*/i

/**
 * Matches a run of more than 128 token characters. IAM tokens and JWTs are that long, but ids and SHA-512 hashes
 * are not.
 */
const TOKEN_LIKE = /(?:[\w+=.-]|%2B|%3D){129,}/gi

/** @internal */
export function recordOf(req: Request, res: Response, arrival: Arrival): AuditRecord {
  const [url = ''] = req.originalUrl.split(/[?#]/, 1)
  return {
    typeURI: 'http://schemas.dmtf.org/cloud/audit/1.0/event',
    eventType: 'activity',
    id: randomUUID(),
    // Before version 3.11, Python's `fromisoformat` cannot read a `Z`.
    eventTime: new Date(arrival.time).toISOString().replace('Z', '+00:00'),
    action: ACTIONS.get(req.method) ?? UNKNOWN,
    outcome: outcomeOf(res),
    ...(res.headersSent && { reason: { reasonType: 'HTTP', reasonCode: String(res.statusCode) } }),
    initiator: initiatorOf(req, res, arrival),
    target: { typeURI: 'service', id: UNKNOWN },
    observer: { id: 'target' },
    requestPath: url.replace(ORIGIN, '').replace(TOKEN_LIKE, '[cut]') || '/',
  }
}

function outcomeOf({ headersSent, statusCode, writableEnded }: Response): AuditRecord['outcome'] {
  if (headersSent && statusCode >= 400) return 'failure'
  return writableEnded ? 'success' : UNKNOWN
}

/** Returns the user whom the IAM identified and a strategy refused, unless the request was then served anyway. */
function refusedUserOf(req: Request, res: Response): EventUser | undefined {
  for (const { error, caller } of refusalsOf(req)) {
    // If Passport was given a callback, only the status may show that a later strategy admitted the request.
    const wasOverruled = caller === 'passport' && res.headersSent && res.statusCode < 300
    if (error instanceof UserRefusal && !wasOverruled) return error.user
  }
  return undefined
}

function initiatorOf(req: Request, res: Response, { address }: Arrival): AuditInitiator {
  const authInfo = mainDecisionOf(req)?.authInfo
  const admitted = authInfo && AuthInfo.cachedUserOf(authInfo)
  const user = admitted ?? refusedUserOf(req, res)
  const scope = admitted?.scope
  const service = authInfo?.service
  return {
    typeURI: 'service/security/account/user',
    id: user?.id ?? UNKNOWN,
    name: user?.name ?? UNKNOWN,
    ...(user && { domain: user.domain.id }),
    ...(scope && 'project' in scope && { project_id: scope.project.id }),
    ...(scope && 'domain' in scope && { domain_id: scope.domain.id }),
    ...(scope && 'system' in scope && { system_scope: 'all' }),
    ...(service && { service_user_id: service.id }),
    host: { address: address ?? UNKNOWN },
  }
}
