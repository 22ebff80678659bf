/** Decides whether the access rules of an application credential allow a request. */

/** One kind of request that an application credential may make. */
export interface AccessRule {
  service: string
  method: string
  /** `*` and `{name}` match one or more characters within a segment, and `**` matches anything. */
  path: string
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
  const characters = split(path, PATH_CHARACTER)
  return rules.some(
    (rule) =>
      rule.service === serviceType &&
      rule.method === request.method &&
      matches(split(rule.path, PATTERN_STEP), characters),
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

/** One pass over the path for each step. A regular expression would backtrack on several wildcards. */
function matches(steps: string[], path: string[]): boolean {
  // reached[n] says whether the steps so far can match exactly the first n characters.
  let reached = [true, ...path.map(() => false)]
  for (const step of steps) {
    const isWildcard = step === '*' || (step.startsWith('{') && step.endsWith('}'))
    const next = [step === '**' && reached[0] === true]
    path.forEach((character, n) => {
      const startsHere = reached[n] === true
      const goesOn = next[n] === true
      if (step === '**') next.push(goesOn || reached[n + 1] === true)
      else if (isWildcard) next.push(character !== '/' && (startsHere || goesOn))
      else next.push(character === step && startsHere)
    })
    if (!next.includes(true)) return false
    reached = next
  }
  return reached[path.length] === true
}
