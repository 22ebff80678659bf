/** Finds the moment at which a request's audit record can be written. */

import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Request, Response } from 'express'
import { mainDecisionOf } from '../express/decision'

const POLL_MS = 50
/** Three times the strategy's default `timeoutMs`. */
const MAX_WAIT_MS = 15_000

/** The callbacks of each connection's open requests. They share one listener, however many there are. */
const openRequests = new WeakMap<Socket, Set<() => void>>()

/** Calls back once, when the response has ended or the connection has closed. */
export function onRequestEnd(req: Request, res: Response, callback: () => void): void {
  const closed = (): void => {
    if (isSettled(req, res)) callback()
    else void waitUntilSettled(req, res).then(callback)
  }
  if (req.socket.destroyed || res.writableEnded) {
    closed()
    return
  }

  // The response's own `close` event is not enough. If a client pipelines requests and then disconnects,
  // Node runs all their handlers, but emits that event only for the first response.
  const callbacks = openRequestsOf(req.socket)
  const closeOnce = (): void => {
    if (callbacks.delete(closeOnce)) closed()
  }
  callbacks.add(closeOnce)
  res.once('close', closeOnce)
}

function openRequestsOf(socket: Socket): Set<() => void> {
  const known = openRequests.get(socket)
  if (known) return known
  const callbacks = new Set<() => void>()
  openRequests.set(socket, callbacks)
  socket.once('close', () => callbacks.forEach((callback) => callback()))
  return callbacks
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
