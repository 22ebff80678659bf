// One random script. It starts steps without waiting for earlier ones, and checks the five rules of
// docs/internals/renewal.md on every response and every call to a server.

const { Faults } = require('./faults')
const { createIam } = require('./iam')
const { startInstance, TIMEOUT_MS } = require('./instance')
const { advance, restart } = require('./machine')
const { createProvider } = require('./provider')
const { createStore } = require('./store')

const STEPS = 20
// After a crash, a refresh token that may be on its way is held back for this long.
const AFTER_CRASH_MS = 45_000
// The end of a fault takes this long to be noticed: a pause before the next attempt, or the IAM's circuit breaker.
const RECOVERY_MS = 2000
const BLAMED = { provider: /identity provider/, iam: /identity service/ }

function createWorld(seed, canMix) {
  const random = restart(seed)
  const { chance, pick } = random
  const [startedAt, ids] = [Date.now(), {}]
  const world = {
    random,
    lines: [],
    violations: [],
    counts: {},
    signIns: [],
    idTokens: new Map(),
    notes: new Set(),
  }
  world.log = (line) => world.lines.push(`${((Date.now() - startedAt) / 1000).toFixed(3)} ${line}`)
  world.trace = process.env.SIMULATION_TRACE ? world.log : () => undefined
  world.count = (name) => (world.counts[name] = (world.counts[name] ?? 0) + 1)
  world.newId = (kind) => `${kind}-${(ids[kind] = (ids[kind] ?? 0) + 1)}-`
  world.violate = (rule, text) =>
    world.log(`VIOLATION ${world.violations.push(`rule ${rule}: ${text}`)}: ${text}`)
  const isMixed = chance(0.2) && canMix
  world.setup = {
    isMixed,
    hasSid: chance(0.75) || isMixed,
    idTokenSeconds: pick([20, 300]),
    maxConcurrentCalls: pick([1, 2, 32]),
    storeHasNulls: chance(0.25) && !isMixed,
    storeCreates: chance(0.25) && !isMixed,
    storeTouchWrites: chance(0.2),
    storeTtlMs: chance(0.2) && !isMixed ? 400_000 : undefined,
  }
  world.faults = new Faults(random, world.log)
  return Object.assign(world, {
    provider: createProvider(world),
    iam: createIam(world),
    connectStore: createStore(world),
  })
}

/** @param oldRelease If given, some scripts run one instance of it, and spare that instance the faults it cannot survive. */
async function runScript(seed, release, oldRelease) {
  const world = createWorld(seed, oldRelease !== undefined)
  const { faults, log, setup, signIns, violate } = world
  const { between, chance, pick } = world.random
  log(JSON.stringify({ ...setup, storeMs: faults.storeMs }))
  const instances = [release, setup.isMixed ? oldRelease : release].map((it) => startInstance(world, it))
  if (chance(0.3)) instances.push(startInstance(world, release))
  const everyInstance = [...instances]
  const [open, toRepeat] = [new Set(), []]
  let [focus, disturbedUntil] = [undefined, 0]

  /** Never resolves if the instance crashes, as its response is lost. */
  async function call(instance, label, ...request) {
    const entry = { instance }
    open.add(entry)
    log(`${instance.name}: ${label}`)
    const response = await instance.send(...request)
    if (instance.hasCrashed) await new Promise(() => undefined)
    open.delete(entry)
    log(`${instance.name}: ${label} got ${response.status} ${response.text.slice(0, 200)}`)
    return response
  }

  const isIdle = () => [...open].every(({ instance }) => instance.hasCrashed)
  const cookiesIn = ({ headers }) =>
    (headers['set-cookie'] ?? []).map((it) => it.split(';')[0]).filter((it) => !it.endsWith('='))
  const mayHaveEnded = (signIn) =>
    signIn.mayBeLoggedOut || signIn.isRefused || signIn.mappedTo || signIn.mayHaveIdledOut
  const isCalmSince = (time) =>
    Math.max(0, ...Object.values(faults.lastFault), world.pausedUntil ?? 0) + RECOVERY_MS < time &&
    disturbedUntil < time

  async function logIn(previous) {
    const signIn = {
      name: world.newId('sign-in'),
      user: previous?.user ?? pick(['alice', 'alice', 'bob']),
      tokens: [],
    }
    signIns.push(signIn)
    const begun = await call(pick(instances), `${signIn.name} begins`, 'GET', '/auth/login')
    if (begun.status !== 303) return
    const query = new URL(begun.headers.location).searchParams
    signIn.nonce = query.get('nonce')
    if (previous) Object.assign(previous, { mayBeLoggedOut: true, isReplaced: true })
    const cookie = [previous?.cookie ?? [], cookiesIn(begun)].flat().join('; ')
    const path = `/auth/callback?code=${signIn.name}&state=${query.get('state')}`
    if (previous) signIn.previous = Object.assign(previous, { next: signIn })
    signIn.mayBeLoggedOut ||= previous?.isLoggingOut
    signIn.activeAt = Date.now()
    const finished = await call(pick(instances), `${signIn.name} replaces ${previous?.name}`, 'GET', path, {
      cookie,
    })
    if (finished.status !== 303) return
    signIn.cookie = cookiesIn(finished).find((it) => it.startsWith('connect.sid'))
    world.count('sign-ins')
  }

  async function visit(signIn, waitMs = 0, instance = pick(instances)) {
    const [startedAt, wasLoggedOut] = [Date.now(), signIn.isLoggedOut]
    // The store's own ttl is a time limit. The library renews its records once a minute.
    if (startedAt + waitMs - signIn.activeAt > setup.storeTtlMs - 100_000) signIn.mayHaveIdledOut = true
    const accept = chance(0.3) && !setup.isMixed ? 'text/html' : 'application/json'
    const headers = { cookie: signIn.cookie, accept, ...(waitMs && { 'x-wait': waitMs }) }
    const { status, text } = await call(instance, `${signIn.name} opens a page`, 'GET', '/page', headers)
    world.count(`responses with ${status}`)
    const isSignedOut = status === 401 || status === 303
    const isExempt = instance.isOld
    if (status === 200 && isCalmSince(startedAt)) signIn.activeAt = startedAt
    if (isSignedOut && !mayHaveEnded(signIn) && !isExempt) violate(1, 'a user was signed out without a cause')
    if (status === 200 && wasLoggedOut && !isExempt) violate(2, 'a user was admitted after a logout')
    if (status === 200 && text !== signIn.user) violate(3, 'a sign-in changed its user')
    if (setup.isMixed) return status
    const isLate = Date.now() - startedAt - waitMs > TIMEOUT_MS * (faults.storeMs > 100 ? 2 : 1)
    // After an outage, the IAM's circuit breaker turns requests away while the first of them waits for its probe.
    const isProbing = faults.lastFault.iam && text.includes('identity service is down')
    if ((status >= 500 || isLate) && isCalmSince(startedAt) && !instance.isClosed && !isProbing)
      violate(4, 'a request failed or waited although all servers work')
    for (const [server, name] of Object.entries(BLAMED)) {
      if (status === 503 && name.test(text) && !faults.lastFault[server] && disturbedUntil === 0)
        violate(4, `an error blamed the ${server}, which never failed`)
    }
    return status
  }

  /** Sends a logout, and keeps it for a repeat until it has been reported as done. */
  async function logOut(ended, send, instance = pick(instances)) {
    const repeat = () => logOut(ended, send)
    toRepeat.push(repeat)
    if (!(await send(instance))) return
    toRepeat.splice(toRepeat.indexOf(repeat), 1)
    world.count('logouts')
    for (const signIn of ended) signIn.isLoggedOut = true
  }

  function logOutAtApp(signIn) {
    for (let it = signIn; it; it = it.next) Object.assign(it, { mayBeLoggedOut: true, isLoggingOut: true })
    return logOut([signIn], async (instance) => {
      const path = instance.hasSignOut && chance(0.3) ? '/own-logout' : '/auth/logout'
      const { status, text } = await call(instance, `${signIn.name} posts ${path}`, 'POST', path, {
        cookie: signIn.cookie,
      })
      return status === 303 || text.includes('You are logged out of this app')
    })
  }

  function logOutAtProvider(signIn) {
    const { user: sub, name: sid } = signIn
    const claims = pick([{ sub }, { sub, sid }, ...(setup.hasSid ? [{ sid }] : [])])
    const isOneSession = claims.sid && setup.hasSid
    const named = isOneSession ? [signIn] : signIns.filter(({ user }) => user === sub)
    for (const it of named) it.mayBeLoggedOut = true
    // A login in the same second as the logout token cannot be told from an earlier one.
    if (!isOneSession) world.loggedOutAt[sub] = Date.now()
    const form = `logout_token=${world.provider.logoutToken(claims)}`
    const headers = { 'content-type': 'application/x-www-form-urlencoded' }
    const label = `the provider logs out ${JSON.stringify(claims)}`
    return logOut(
      named.filter(({ cookie }) => cookie),
      async (instance) =>
        (await call(instance, label, 'POST', '/auth/backchannel-logout', headers, form)).status === 200,
    )
  }
  world.loggedOutAt = {}

  function replaceInstance(hasCrashed) {
    const index = between(0, instances.length - 1)
    const instance = instances[index]
    if (instance.isOld) return
    log(`${instance.name} ${hasCrashed ? 'crashes' : 'closes'}`)
    world.count(hasCrashed ? 'crashes' : 'closes')
    everyInstance.push((instances[index] = startInstance(world, release)))
    for (const signIn of signIns) signIn.hasLostInstance = true
    instance.isClosed = true
    if (!hasCrashed) {
      // The process exits when close() has resolved.
      void instance.close().then(() => (instance.hasCrashed = true))
      disturbedUntil = Math.max(disturbedUntil, Date.now() + RECOVERY_MS)
      return
    }
    instance.hasCrashed = true
    disturbedUntil = Date.now() + AFTER_CRASH_MS
    for (const signIn of signIns) signIn.hasSeenCrash = true
    for (const [signIn, at] of instance.refreshed)
      if (Date.now() - at < AFTER_CRASH_MS) signIn.hasLostToken = true
  }

  /** Moves to shortly before or after the expiry of a sign-in's token. */
  async function approachExpiry(signIn) {
    const expiresAt = Math.max(...signIn.tokens.map((it) => it.expiresAt))
    const target = expiresAt - pick([150_000, 2500, 1000, -1000, -1000])
    // With a ttl in the store, the user stays active on the way.
    while (setup.storeTtlMs && target - Date.now() > 250_000) {
      await advance(200_000)
      void visit(signIn)
    }
    await advance(Math.max(0, target - Date.now()))
  }

  const burst = (signIn) => instances.forEach((it) => void visit(signIn, 0, it))
  // Release 0.3.0 cannot survive a fault, so beside it only the first instance gets any.
  const addFault = (server) =>
    faults.add(server, setup.isMixed ? instances[0] : pick([undefined, ...instances]))
  const writeNote = ({ name, cookie }) =>
    void call(pick(instances), `${name} writes a note`, 'POST', '/note', {
      cookie,
      'x-wait': pick([1, 1, 300, 8000]),
    })

  /** Starts a renewal on all instances, and often lets something else happen in the middle of it. */
  async function disturbRenewal(signIn) {
    await approachExpiry(signIn)
    if (chance(0.2) && !setup.isMixed) {
      // One instance's connection to the store stalls, so another takes its lock over, and the provider is slow.
      faults.add('store', pick(instances), {
        kind: 'slow call',
        delayMs: 3000,
        lastsMs: 2500,
        callsBefore: between(12, 26),
      })
      faults.add('provider', undefined, { kind: 'slow response', delayMs: 5200, callsBefore: 0 })
    } else if (chance(0.7)) addFault(pick(['store', 'store', 'store', 'provider', 'iam']))
    burst(signIn)
    await advance(between(0, 150 + 12 * faults.storeMs))
    const replace = [false, false, true].map((hasCrashed) => () => replaceInstance(hasCrashed))
    if (chance(0.5)) void pick([logOutAtApp, logOutAtProvider, writeNote, burst, ...replace])(signIn)
    await advance(pick([100, 1000, 4000]))
    burst(signIn)
  }

  // Each step has a weight.
  const steps = [
    [14, (signIn) => void visit(signIn)],
    [8, burst],
    [4, () => signIns.forEach((it) => it.cookie && void visit(it))],
    [4, (signIn) => void visit(signIn, pick([500, 8000]))],
    [6, writeNote],
    [20, disturbRenewal],
    [8, () => Date.now() - Math.max(0, ...Object.values(world.loggedOutAt)) > 1000 && void logIn()],
    [
      1,
      (signIn) =>
        Date.now() - (world.loggedOutAt[signIn.user] ?? 0) > 1000 && !signIn.next && void logIn(signIn),
    ],
    [1, (signIn) => void logOutAtApp(signIn)],
    [1, (signIn) => void logOutAtProvider(signIn)],
    [1, () => replaceInstance(false)],
    [0.4, () => replaceInstance(true)],
    [4, () => addFault('store')],
    [2, () => addFault('provider')],
    [2, () => addFault('iam')],
    [0.4, (signIn) => (signIn.isRefused = true)],
    [0.4, (signIn) => !setup.isMixed && (signIn.mappedTo = 'mallory')],
  ].flatMap(([weight, step]) => Array(weight * 5).fill(step))

  void logIn()
  await advance(20_000, isIdle)
  for (let step = 0; step < STEPS && world.violations.length === 0; step++) {
    const known = signIns.filter(({ cookie }) => cookie)
    if (known.length === 0) break
    if (!focus || chance(mayHaveEnded(focus) ? 0.4 : 0.15))
      focus = known.findLast((it) => !mayHaveEnded(it) && chance(0.7)) ?? pick(known)
    await pick(steps)(focus)
    await advance(pick([0, 3, 20, 60, 60, 150, 700, 3000]))
  }

  // All servers recover. Logouts that failed are repeated, and every sign-in is tried now and after its token's expiry.
  faults.clear()
  await advance(60_000, isIdle)
  const calmAt =
    Math.max(disturbedUntil, world.pausedUntil ?? 0, ...Object.values(faults.lastFault)) + RECOVERY_MS
  await advance(Math.max(0, calmAt + 1 - Date.now()))
  for (const repeat of toRepeat.splice(0)) void repeat()
  for (const pauseMs of [150_000, 250_000]) {
    await advance(60_000, isIdle)
    for (const signIn of signIns) if (signIn.cookie) void visit(signIn)
    await advance(pauseMs)
    if (!setup.isMixed) signIns.forEach((signIn) => checkRevoked(signIn, violate))
  }
  if (!isIdle()) violate(4, 'a request never ended')
  if (toRepeat.length > 0 && !setup.isMixed) violate(2, 'a logout could not be repeated')

  for (const instance of everyInstance) instance.discard()
  return world
}

/** Rule 2. Only its owner can revoke a token, so one that never arrived, or whose instance stopped, is excused. */
function checkRevoked(signIn, violate) {
  if (!signIn.isLoggedOut || signIn.isReplaced || signIn.hasLostInstance || signIn.mayHaveIdledOut) return
  const isLeft = (token) =>
    token.hasArrived && !token.isScoped && !token.isRevoked && token.expiresAt > Date.now()
  if (signIn.tokens.some(isLeft)) violate(2, 'a logout left a token valid at the IAM')
  if (!signIn.isGrantRevoked && !signIn.isRefused) violate(2, 'a logout left the refresh token valid')
}

module.exports = { runScript }
