import { get } from 'node:http'
import { eventually, onCleanup, serve, sleep } from './harness'

/** Waits for as long as `watch` needs to check a stream twice. */
export const twoChecks = () => sleep(1700)

/** Returns a handler that keeps its response open until `watch` aborts, and then sends the reason. */
export const streamWith = (iam, scopeOf?) => (req, res) => {
  const signal = iam.watch(req, scopeOf?.(req))
  const end = () => res.end(`${signal.reason.name} ${signal.reason.code}`)
  res.flushHeaders()
  if (signal.aborted) end()
  else signal.addEventListener('abort', end)
}

/** Opens a response that may stay open. `text` is its body so far, and `ended()` waits for all of it. */
export async function openStream(url, headers) {
  const response = await new Promise<import('node:http').IncomingMessage>((resolve, reject) =>
    get(url, { headers, agent: false }, resolve).on('error', reject),
  )
  onCleanup(() => response.destroy())
  const stream = {
    status: response.statusCode,
    text: '',
    isOpen: true,
    close: () => response.destroy(),
    ended: () => eventually(() => (expect(stream.isOpen).toBe(false), stream.text)),
  }
  response.on('data', (data) => (stream.text += data)).on('close', () => (stream.isOpen = false))
  return stream
}

/** Serves a stream behind `requireScope`. Returns a function that opens it with a token. */
export async function serveStream(iam, scope, options?) {
  const { origin } = await serve((app) => app.use(iam.requireScope(scope, options), streamWith(iam)))
  return async (token, headers?) => {
    const stream = await openStream(origin, { 'X-Auth-Token': token, ...headers })
    expect(stream.status).toBe(200)
    return stream
  }
}
