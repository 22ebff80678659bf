const SCRATCH = Symbol('scratch')
// The benchmark shows a gain on Node 20 and 22, and a loss on Node 24, which has V8 13.
const IS_WORTH_IT = parseInt(process.versions.v8) < 13

/**
 * For speed alone; it leaves no trace on the request. Express swaps each request's prototype, after which V8 makes
 * a new hidden class for every property added, and no inline cache ever hits. A deletion turns the request into a
 * dictionary, where adding `user` and `authInfo` is cheap.
 */
export function makeCheapToExtend(req: object): void {
  if (IS_WORTH_IT && Reflect.set(req, SCRATCH, true)) Reflect.deleteProperty(req, SCRATCH)
}
