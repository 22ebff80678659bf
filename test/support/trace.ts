import { format } from 'node:util'
import debug from 'debug'
import { onCleanup } from './harness'

/** Turns the DEBUG trace on until the test ends, and gives its lines as they come. */
export function captureTrace() {
  const lines = []
  const before = debug.disable()
  // eslint-disable-next-line no-control-regex -- On a terminal, debug adds colours.
  const plain = (line) => (process.stderr.isTTY ? line.replace(/\x1b\[[\d;]+m/g, '') : line)
  jest.spyOn(debug, 'log').mockImplementation((...parts) => lines.push(plain(format(...parts))))
  debug.enable('passport-scoped-token')
  onCleanup(() => debug.enable(before))
  return lines
}
