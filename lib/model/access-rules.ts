/** Decides whether the access rules of an application credential allow a request. */

/** One kind of request that an application credential may make. */
export interface AccessRule {
  service: string
  method: string
  /** `*` and `{name}` match one or more characters within a segment, and `**` matches anything. */
  path: string
}

/** Sets of places in a path, with bit n for the character at n. */
interface IndexedPath {
  places: Map<string, bigint>
  /** Of every character but the slash. */
  inSegments: bigint
  /** The place after the last character. */
  end: bigint
}

/** Only a plain host, since URL parsers disagree on where any other ends. */
const ORIGIN = /^https?:\/\/(?:[a-z\d.-]+|\[[a-f\d:.]+\])(?::\d+)?(?=\/)/i

/** An escape counts as one character, so that a wildcard cannot take half of it. */
const PATH_CHARACTER = /%[a-f\d]{2}|./gis
const PATTERN_STEP = /\{[^}]*\}|\*\*|%[a-f\d]{2}|./gis

/** @internal `url` is the request target as it was sent: Express's `req.originalUrl`. */
export function allowsRequest(
  rules: readonly AccessRule[],
  serviceType: string,
  request: { method: string; url: string },
): boolean {
  const path = unambiguousPath(request.url)
  if (path === undefined) return false
  const indexed = indexPath(split(path, PATH_CHARACTER))
  return rules.some(
    (rule) =>
      rule.service === serviceType &&
      rule.method === request.method &&
      matches(split(rule.path, PATTERN_STEP), indexed),
  )
}

/** Undefined for a path that a router, a file server or a proxy could take for another. */
function unambiguousPath(url: string): string | undefined {
  const [path = ''] = url.replace(ORIGIN, '').split('?', 1)
  if (!/^\/[!-~]*$/.test(path) || /#|\/\/|%2f/i.test(path)) return undefined

  let decoded: string
  try {
    decoded = decodeURIComponent(path)
  } catch {
    return undefined
  }
  // Some servers drop what follows a semicolon, and Windows drops trailing spaces.
  const hasDotSegment = /\/\.\.? *(?:[/;]|$)/.test(decoded)
  const isEncodedTwice = /%(?:2e|2f|5c|25)/i.test(decoded)
  return hasDotSegment || isEncodedTwice || /[\\\p{Cc}]/u.test(decoded) ? undefined : path
}

/** Escapes stay encoded, because Express chooses the route before it decodes. */
function split(text: string, unit: RegExp): string[] {
  return Array.from(text.matchAll(unit), ([part]) => (part.startsWith('%') ? part.toUpperCase() : part))
}

function indexPath(characters: string[]): IndexedPath {
  const bitmaps = new Map<string, Buffer>()
  characters.forEach((character, n) => {
    const bytes = bitmaps.get(character) ?? Buffer.alloc(Math.ceil(characters.length / 8))
    bytes[n >> 3] = (bytes[n >> 3] ?? 0) | (1 << (n % 8))
    bitmaps.set(character, bytes)
  })
  const places = new Map<string, bigint>()
  for (const [character, bytes] of bitmaps)
    places.set(character, BigInt(`0x${bytes.reverse().toString('hex')}`))

  const end = 1n << BigInt(characters.length)
  return { places, inSegments: (end - 1n) & ~(places.get('/') ?? 0n), end }
}

/**
 * The caller chooses both the rules and the path. So nothing backtracks, and each step handles all places in the
 * path at once: bit n of `reached` says whether the steps so far can match exactly the first n characters.
 */
function matches(steps: string[], { places, inSegments, end }: IndexedPath): boolean {
  let reached = 1n
  for (const step of steps) {
    if (step === '**') {
      // Sets every bit from the lowest one up.
      reached |= -reached
    } else if (step === '*' || (step.startsWith('{') && step.endsWith('}'))) {
      // The sum carries from each start to the end of its segment, and flips the bits on its way.
      const starts = reached & inSegments
      reached = ((((starts + inSegments) ^ inSegments) | starts) & inSegments) << 1n
    } else {
      reached = (reached & (places.get(step) ?? 0n)) << 1n
    }
    if (reached === 0n) return false
  }
  return (reached & end) !== 0n
}
