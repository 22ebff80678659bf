/** When a sign-in is renewed, and when it ends. */

import type { FederatedToken } from '../../core/sign-in'
import { expiryOf } from '../stored-sign-in'
import type { LiveSignIn, Schedule } from './sign-in-record'

// A new IAM token is fetched in the last third of the old one's life, but no earlier than this before it expires.
const MAX_LEAD_MS = 5 * 60_000
// The least time between two renewals, in case the first brought a token that is about to expire.
const PAUSE_MS = 1000
// A token with less time left could expire while the request uses it, so the request waits for a due renewal.
const LAST_MOMENT_MS = 2000

export function federateTimeFor(token: FederatedToken): number {
  const [now, expiresAt] = [Date.now(), expiryOf(token)]
  return Math.max(now + PAUSE_MS, expiresAt - Math.min(MAX_LEAD_MS, (expiresAt - now) / 3))
}

/** A refresh is due after a third of the refresh token's life, so a user may always be idle for the other two. */
export function refreshTimesFor(lifetimeMs: number | undefined): Omit<Schedule, 'federateAt'> {
  if (lifetimeMs === undefined) return {}
  const now = Date.now()
  return { refreshAt: now + Math.max(PAUSE_MS, lifetimeMs / 3), refreshTokenExpiresAt: now + lifetimeMs }
}

export function isRenewalDue(signIn: LiveSignIn, at = Date.now()): boolean {
  const { federateAt = Infinity, refreshAt = Infinity } = signIn.schedule ?? {}
  if (Math.min(federateAt, refreshAt) > at) return false
  return renewableUntil(signIn) > Date.now() && expiryOf(signIn.current) < signIn.endsAt
}

/** The ID token of an earlier refresh, unless a new refresh is due to keep the refresh token from expiring. */
export function keptIdTokenOf({ schedule }: LiveSignIn): string | undefined {
  return (schedule?.refreshAt ?? Infinity) > Date.now() ? schedule?.idToken : undefined
}

/** From this time on, requests wait for a renewal. */
export function lastMomentOf({ current }: LiveSignIn): number {
  return expiryOf(current) - LAST_MOMENT_MS
}

/**
 * When a refresh token may be sent again although the provider may have received it. A second use ends the grant, so
 * it is risked only when the IAM token is about to expire, or when half of the refresh token's remaining life is over.
 */
export function resendTimeOf(signIn: LiveSignIn): number {
  return Math.min(
    lastMomentOf(signIn),
    (Date.now() + (signIn.schedule?.refreshTokenExpiresAt ?? Infinity)) / 2,
  )
}

/** When the sign-in ends if no further request renews it. */
export function idleEndOf(signIn: LiveSignIn): number {
  return Math.min(signIn.endsAt, Math.max(expiryOf(signIn.current), renewableUntil(signIn)))
}

/** Returns 0 for a sign-in that cannot be renewed. */
export function renewableUntil({ schedule, endsAt }: LiveSignIn): number {
  return schedule ? Math.min(endsAt, schedule.refreshTokenExpiresAt ?? Infinity) : 0
}
