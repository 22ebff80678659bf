import type { Request } from 'express'

// The benchmark shows a gain on Node 20 and 22, and a loss on Node 24, which has V8 13.
const IS_WORTH_IT = parseInt(process.versions.v8) < 13

/**
 * Makes it cheap to add `user` and `authInfo` to a request. Express replaces the prototype of each request, and V8
 * then creates a new hidden class for every property that is added. Deleting a property makes V8 store the request as
 * a dictionary instead, which needs no hidden classes. So this deletes a property of Express's, and puts it back.
 */
export function makeCheapToExtend(req: Request): void {
  const { next } = req
  if (!IS_WORTH_IT || !next) return
  delete req.next
  req.next = next
}
