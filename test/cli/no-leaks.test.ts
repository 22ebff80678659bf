import fc from 'fast-check'
import { command, flagsFor } from '../support/command'
import { IN_PROJECT, proxyTo, scriptedIam } from '../support/fake-iam'
import { result, startWorld, strategy } from '../support/harness'
import { captureTrace } from '../support/trace'

const SEED = 20_261_221
const RUN = 20

function expectNoRunOf(tokens, text) {
  const runs = new Set(Array.from(text, (_, start) => text.slice(start, start + RUN)))
  const leaks = (token) =>
    token.split('').some((_, at) => at + RUN <= token.length && runs.has(token.slice(at, at + RUN)))
  expect(tokens.filter(leaks)).toEqual([])
}

const each = (text, change) => Array.from(text, change).join('')
const hex = (character) => character.charCodeAt(0).toString(16)

/** Functions from tokens to a text that quotes parts of them, some in ways that a reader could undo. */
const echo = fc
  .array(
    fc.record({
      which: fc.nat(),
      from: fc.oneof(fc.constant(0), fc.nat()),
      length: fc.oneof(fc.integer({ min: RUN, max: 60 }), fc.constant(Infinity)),
      before: fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('', ' ', 'Token ', 'no '.repeat(160))),
      spell: fc.constantFrom(
        (it) => it,
        (it) => it,
        encodeURIComponent,
        (it) => each(it, (character) => `&#x${hex(character)};`),
        (it) => each(it, (character, at) => (at % 7 ? character : `\0${character}`)),
        (it) => each(it, (character, at) => (at % 7 ? character : `<b></b>${character}`)),
      ),
    }),
    { minLength: 1, maxLength: 3 },
  )
  .map(
    (pieces) => (tokens) =>
      each(pieces, ({ which, from, length, before, spell }) => {
        const token = tokens[which % tokens.length]
        const start = from % (token.length - RUN + 1)
        return before + spell(token.slice(start, start + length))
      }),
  )

const shape = fc.constantFrom(
  (text) => ({ body: { error: { code: 401, title: text, message: text } } }),
  (text) => ({ body: { error_msg: text, error_code: text } }),
  (text) => ({ body: `{"message":"${each(text, (it) => `\\u${hex(it).padStart(4, '0')}`)}"}` }),
  (text) => ({ body: `<error><message>${text}</message></error>` }),
  (text) => ({ body: `<html><p>${text}</p></html>` }),
  (text) => ({ body: text }),
  (text) => {
    const value = text.replace(/[^ -~]/g, '').slice(0, 2000)
    const challenge = `Bearer error_description="${value}"`
    return { headers: { Location: value, 'X-Request-Id': value, 'WWW-Authenticate': challenge } }
  },
)
const status = fc.constantFrom(200, 302, 400, 401, 403, 404, 409)

test('whatever the IAM echoes, no 20 characters of a token reach the trace', async () => {
  // Also tokens that look like ids or words, which only knowing them gives away.
  const token = fc.oneof(
    fc.stringMatching(/^[A-Za-z0-9+/=_-]{20,200}$/),
    fc.stringMatching(/^[0-9a-f]{32}$/),
    fc.stringMatching(/^[a-z]{40}$/),
  )
  const calls = fc.constantFrom(
    (auth, it) => auth.exchange(it, IN_PROJECT),
    (auth, it) => auth.listScopes(it),
    (auth, it) => auth.revoke(it),
    (auth, it) => auth.federate({ samlResponse: it, identityProvider: 'ACME' }),
  )
  let reply
  const [iam, trace] = [await scriptedIam(() => reply), captureTrace()]
  let cuts = 0
  await fc.assert(
    fc.asyncProperty(token, calls, echo, shape, status, async (secret, call, quote, wrap, code) => {
      const auth = strategy({ authUrl: iam.url })
      reply = { status: code, ...wrap(quote([secret])) }
      trace.length = 0
      await result(call(auth, secret))
      await auth.close()
      expectNoRunOf([secret], trace.join('\n'))
      expect(trace.join('')).not.toMatch(/\p{Cc}/u)
      cuts += Number(trace.join('').includes('[cut]'))
    }),
    { seed: SEED, numRuns: 400 },
  )
  expect(cuts).toBeGreaterThan(100)
})

test("nor the command's output, also of the tokens that the IAM issued on the way", async () => {
  const world = await startWorld()
  let tokens, tamper
  const proxy = await proxyTo(world.iam.url, async (_call, forward) => {
    const answer = await forward()
    tokens.push(...Object.values(answer.headers))
    return tamper(answer, proxy.calls.length)
  })
  const trace = captureTrace()
  const plan = fc.record({ echo, shape, status, at: fc.integer({ min: 1, max: 13 }) })
  const modes = fc.record({
    inNames: fc.boolean(),
    fromIdToken: fc.boolean(),
    json: fc.constantFrom(false, false, true),
  })
  let cuts = 0
  await fc.assert(
    fc.asyncProperty(plan, modes, async ({ echo, shape, status, at }, { inNames, fromIdToken, json }) => {
      tokens = [fromIdToken ? world.iam.mintIdToken(world.user()) : world.token()]
      proxy.calls.length = trace.length = 0
      const rename = (key, value) => (key === 'name' ? echo(tokens) : value)
      tamper = (answer, count) => {
        if (count < at) return answer
        if (!inNames) return { status, ...shape(echo(tokens)) }
        return { ...answer, body: answer.body && JSON.parse(answer.body, rename) }
      }
      const args = [
        'check',
        '--logout',
        ...(json ? ['--json'] : []),
        ...(fromIdToken ? flagsFor(world.iam.issuer) : []),
      ]
      const { text, errors } = await command(args, { OS_AUTH_URL: proxy.url, OS_TOKEN: tokens[0] })
      // The trace shows a user's name as events do: as the IAM gave it.
      expectNoRunOf(tokens, [text, errors, ...(inNames ? [] : trace)].join('\n'))
      cuts += Number(text.includes('[cut]'))
    }),
    { seed: SEED, numRuns: 150 },
  )
  expect(cuts).toBeGreaterThan(20)
})
