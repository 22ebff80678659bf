/** Finds the moment at which a request is over. */

import type { EventEmitter } from 'node:events'
import type { Request } from 'express'

/** The callbacks for each socket and response. They share one listener, however many there are. */
const waiting = new WeakMap<EventEmitter, Set<() => void>>()

/** @internal Whether the response has ended or the connection has closed. A WebSocket's request has no response. */
export function isOver({ socket, res }: Request): boolean {
  return socket.destroyed || res?.writableEnded === true
}

/** @internal Calls back once, when the response or the connection closes, or at once if the request is over. */
export function whenOver(req: Request, callback: () => void): void {
  if (isOver(req)) {
    callback()
    return
  }
  // The response's own `close` event is not enough. If a client pipelines requests and then disconnects,
  // Node runs all their handlers, but emits that event only for the first response.
  const sets = (req.res ? [req.socket, req.res] : [req.socket]).map(callbacksOf)
  const callOnce = (): void => {
    for (const callbacks of sets) callbacks.delete(callOnce)
    callback()
  }
  for (const callbacks of sets) callbacks.add(callOnce)
}

function callbacksOf(emitter: EventEmitter): Set<() => void> {
  const known = waiting.get(emitter)
  if (known) return known
  const callbacks = new Set<() => void>()
  waiting.set(emitter, callbacks)
  emitter.once('close', () => callbacks.forEach((callback) => callback()))
  return callbacks
}
