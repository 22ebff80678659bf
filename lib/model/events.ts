import type { Reason } from './errors'
import type { Scope } from './scope'
import type { EventUser } from './user'

/**
 * An event that `onEvent` receives. No event holds a token or the text of an IAM error. Later releases may add
 * types, so ignore those that you do not know.
 */
export type ScopedTokenEvent =
  | {
      /** The strategy allowed or refused a request, or a call of `authorize`, `exchange` or `refresh`. */
      type: 'verdict'
      allowed: boolean
      /** Null if the request was allowed. */
      reason: Reason | null
      /** Null if the IAM did not identify the user. */
      user: EventUser | null
      /** The scope that the route asked for. Null if the request was refused before its scope was read. */
      scope: Scope | 'from-token' | null
      /** Where the scoped token came from. Null if the request was refused. */
      source: 'cache' | 'iam' | 'stale' | null
    }
  | {
      /** A guard refused a request that the strategy had allowed. */
      type: 'guard_refusal'
      reason: Reason
      user: EventUser
      /** The scope of the user's token. On a route with `allowSystemScope`, it can also be a `SystemScope`. */
      scope: Scope
    }
  | {
      /** An HTTP request to the IAM or to an issuer of ID tokens ended. Each retry has its own event. */
      type: 'iam_call'
      call:
        | 'exchange'
        | 'validate'
        | 'revoke'
        | 'list_scopes'
        | 'federate'
        | 'temporary_credentials'
        | 'keys'
        | 'probe'
      /** Null if no complete response arrived. */
      status: number | null
      durationMs: number
      /** The id under which the IAM logged the request, if it sent one. */
      requestId: string | null
    }
  | {
      /** The circuit breaker opened or closed. While it is open, requests that need the IAM get 503 at once. */
      type: 'circuit'
      open: boolean
    }
  | {
      /** Redis failed. The strategy serves requests without it. */
      type: 'store_error'
      /** The cause, and what to do about it. */
      message: string
    }
  | {
      /** Redis works again after a `store_error`. */
      type: 'store_recovered'
    }
  | {
      /** One of this instance's lists reached its limit, and dropped items that still mattered. */
      type: 'list_full'
      /** `outbox` holds the logouts and invalidations that Redis has not accepted yet. */
      list: 'denylist' | 'invalidations' | 'outbox'
      /** What the overflow means for users. */
      message: string
    }
  | {
      /** A browser signed in through a sign-in router. A renewal sends no such event. */
      type: 'sign_in'
      /** Null if the app passed `signIn` a token that did not come straight from `federate`. */
      user: EventUser | null
    }
  | {
      /** A logout ended, whether or not all of its steps succeeded. */
      type: 'logout'
      /** Null if neither the IAM nor the cache knew the token. */
      user: EventUser | null
      /**
       * False if the IAM may still accept the token, or one of the tokens that were cached for it. An ID token itself
       * cannot be revoked, so only the cached tokens count for it.
       */
      revokedAtIam: boolean
      /** Whether the logout has been published to Redis. Null without a store. */
      announced: boolean | null
    }

/** The counters of a strategy since it was created, and the current size of its cache. */
export interface ScopedTokenStats {
  /** Requests that the strategy allowed, including those that a guard then refused. */
  allowed: number
  /** Requests that got 400, 401 or 403 from the strategy. */
  refused: number
  /** Requests that got 502 or 503 from the strategy. */
  failed: number
  /** Requests that were allowed from the cache, in this process or in Redis. */
  cacheHits: number
  /** Requests that were allowed from an outdated cache entry, because the IAM could not be asked. */
  staleHits: number
  /** The number of `iam_call` events. */
  iamCalls: number
  /** The number of `store_error` events. */
  storeErrors: number
  /** The cache entries that this process holds now. */
  entries: number
}
