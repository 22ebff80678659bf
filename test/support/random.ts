import { createHash } from 'node:crypto'

/** Returns a replacement for `Math.random` that gives the same numbers on every run with the same seed. */
export function seededRandom(seed = 1) {
  let count = 0
  return () => createHash('sha256').update(`${seed} ${count++}`).digest().readUInt32BE() / 2 ** 32
}
