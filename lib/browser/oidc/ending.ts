/** Ends a sign-in that has a record, and revokes its tokens. */

import { hasReason } from '../../model/errors'
import type { Revocations } from '../revocations'
import type { Ending, SignInRecord, Tokens } from './sign-in-record'
import type { Tracker } from './tracker'

export const REPLACED = 'The user has signed in again'

// The time that a browser gets to log out at the provider before its refresh token is revoked.
const PROVIDER_LOGOUT_MS = 60_000

interface EndOptions {
  /** Tokens that the record may not have. */
  received?: Tokens
  /** Set if the browser goes on to the provider's logout, which the revocation of the refresh token must not spoil. */
  goesToProvider?: boolean
}

/**
 * Rejects only if the store fails. What is left undone, at the store, the IAM or the provider, is repeated in the
 * background. Resolves to the record id of the sign-in's successor, if it had been replaced.
 */
export function endSignIn(
  tracker: Tracker,
  record: SignInRecord,
  ending: Ending,
  revocations: Revocations,
  { received = { tokens: [] }, goesToProvider = false }: EndOptions = {},
): Promise<string | undefined> {
  const { jobs, link, provider, keptMs } = tracker
  const revokeFrom = Date.now() + (goesToProvider ? PROVIDER_LOGOUT_MS : 0)

  async function tryOnce(): Promise<{ successor?: string | undefined; isDone: boolean }> {
    // The mark is written before the record is read, and a renewal reads the mark after it has written the record. So
    // either this function finds the new tokens, or the renewal finds the mark and revokes them itself.
    // An earlier mark stays, because it may name a successor.
    const marking = record
      .loadEndMark()
      .then((mark) => mark ?? record.saveEndMark(ending, keptMs).then(() => ending))
    const marked = await marking.catch(() => ending)
    const found = await record.load()
    const isLive = !('ended' in found)
    const end = isLive ? marked : found
    const stored = isLive ? { ...found, tokens: [...found.earlier, found.current] } : found.unrevoked
    const tokens = [...(stored?.tokens ?? []), ...received.tokens]
    // A replaced sign-in's refresh token is only dropped. Revoking it could end a grant that its successor shares.
    const refreshToken = end.ended === REPLACED ? undefined : (received.refreshToken ?? stored?.refreshToken)
    if (tokens.length === 0 && refreshToken === undefined) {
      await marking
      return { successor: end.successor, isDone: true }
    }

    // The record keeps the tokens until they are revoked, so that a repeated logout can finish this one.
    const saving = record.saveEnded(end, { tokens, refreshToken }, keptMs)
    const [isGrantOver, revoked] = await Promise.all([
      refreshToken === undefined || revokeAtProvider(refreshToken),
      Promise.all(tokens.map((token) => revocations.revoke(link, token))),
      saving.catch(() => undefined),
    ])
    const left = tokens.filter((_token, index) => !revoked[index])
    await record.saveEnded(
      end,
      { tokens: left, refreshToken: isGrantOver ? undefined : refreshToken },
      keptMs,
    )
    await marking
    return { successor: end.successor, isDone: isGrantOver && left.length === 0 }
  }

  /** Resolves to false if another try could help. A failure is not reported, because nobody but this app can use the token. */
  async function revokeAtProvider(refreshToken: string): Promise<boolean> {
    try {
      if (Date.now() < revokeFrom && !jobs.isClosing && (await provider.endsSessionOnRevocation()))
        return false
      await provider.revoke(refreshToken)
      return true
    } catch (error) {
      return !hasReason(error, 'iam_unavailable')
    }
  }

  return jobs.repeat(tryOnce).then(({ successor }) => successor)
}
