import { setTimeout as sleep } from 'node:timers/promises'
import type { RequestHandler } from 'express'
import { getScopedAuth, type ScopedTokenStrategy } from 'passport-scoped-token'
import { listServers } from './compute'
import { AppError, publicError } from './errors'
import { byId } from './scopes'
import { serverRows } from './views'

const POLL_MS = 2000

/** Sends a project's servers as server-sent events, for as long as the user would still be admitted. */
export function streamServers(iam: ScopedTokenStrategy, region: string | undefined): RequestHandler {
  return async (req, res) => {
    const { id, scope } = getScopedAuth(req).user
    // The browser reconnects with its current cookie, which may be another user's by then.
    if (req.query.user !== id) throw new AppError(403, 'The page was opened by another user.')

    const send = (event: string, text: string): void => {
      if (!res.writableEnded) res.write(`event: ${event}\ndata: ${JSON.stringify(text)}\n\n`)
    }
    const signal = iam.watch(req)
    signal.addEventListener('abort', () => {
      const { status, message } = publicError(signal.reason)
      // After a shutdown, the browser should reconnect. After a logout, it should not.
      if (status < 500) send('end', status === 401 ? 'You are no longer signed in.' : message)
      res.end()
    })
    // The second header stops nginx from holding events back.
    res.type('text/event-stream').set('X-Accel-Buffering', 'no').flushHeaders()

    while (!signal.aborted && !res.closed) {
      try {
        // The stream can outlive the token that opened it. authorize returns the current one, usually from the cache.
        const { authInfo } = await iam.authorize(req, byId(scope))
        send('rows', serverRows(scope, await listServers(authInfo, region)).text)
      } catch (error) {
        send('problem', publicError(error).message)
      }
      await sleep(POLL_MS)
    }
    res.end()
  }
}
