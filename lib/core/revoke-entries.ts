import type { CacheEntry } from '../cache/entry'
import type { TokenCache } from '../cache/token-cache'
import type { CallContext } from '../iam/call-context'
import type { IamClient } from '../iam/client'
import { hasReason } from '../model/errors'

/**
 * Revokes the entries' tokens at the IAM, and forgets each that is done, so that another try makes progress.
 * Gives false if the IAM has no such call.
 */
export async function revokeEntries(
  entries: CacheEntry[],
  context: CallContext,
  iam: IamClient,
  cache: TokenCache,
  { maxConcurrentCalls }: { maxConcurrentCalls: number },
): Promise<boolean> {
  const byToken = new Map<string, CacheEntry[]>()
  for (const entry of entries)
    byToken.set(entry.value.token, [...(byToken.get(entry.value.token) ?? []), entry])
  const waiting = byToken.entries()
  const failures: unknown[] = []
  let hasRevokeCall = true

  // The workers share one iterator. Queueing every call at once could fill the queue.
  async function work(): Promise<void> {
    for (const [token, holders] of waiting) {
      try {
        if (!(await iam.revoke(token, context))) hasRevokeCall = false
        if (!hasRevokeCall) return
        await Promise.all(holders.map((entry) => cache.delete(entry)))
      } catch (error) {
        failures.push(error)
        if (hasReason(error, 'iam_unavailable')) return
      }
    }
  }
  await Promise.all(Array.from({ length: Math.min(maxConcurrentCalls, byToken.size) }, work))
  if (failures.length > 0) throw failures[0]
  return hasRevokeCall
}
