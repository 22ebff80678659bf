/** Finds the moment at which a request's audit record can be written. */

import { setTimeout as sleep } from 'node:timers/promises'
import type { Request, Response } from 'express'
import { mainDecisionOf } from '../express/decision'
import { whenOver } from '../express/request-close'

const POLL_MS = 50
/** Three times the strategy's default `timeoutMs`. */
const MAX_WAIT_MS = 15_000

/** Calls back once, when the response has ended or the connection has closed. */
export function onRequestEnd(req: Request, res: Response, callback: () => void): void {
  whenOver(req, () => {
    if (isSettled(req, res)) callback()
    else void waitUntilSettled(req, res).then(callback)
  })
}

/** Returns whether the request was admitted or has a response, after which its initiator no longer changes. */
function isSettled(req: Request, res: Response): boolean {
  return res.headersSent || mainDecisionOf(req)?.authInfo !== undefined
}

/**
 * Express still runs the handler if the client disconnects while its token is being checked. Without this
 * wait, a user could keep their name out of the record of what they did, just by disconnecting early.
 */
async function waitUntilSettled(req: Request, res: Response): Promise<void> {
  for (let waited = 0; waited < MAX_WAIT_MS && !isSettled(req, res); waited += POLL_MS) await sleep(POLL_MS)
}
