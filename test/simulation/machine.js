// The clock, the network and the random numbers of the simulation. A script runs the same way for the same seed,
// because nothing in it waits for real time, a real socket or another thread.

const crypto = require('node:crypto')
const http = require('node:http')
const { duplexPair } = require('node:stream')
const timers = require('node:timers/promises')
const FakeTimers = require('@sinonjs/fake-timers')

const realSetImmediate = setImmediate
const START = Date.UTC(2030, 0, 1)
const toFake = ['Date', 'setTimeout', 'clearTimeout', 'setInterval', 'clearInterval']
const clock = FakeTimers.install({ now: START, toFake, shouldClearNativeTimers: true })
performance.now = () => clock.now - START

timers.setTimeout = (ms, value, { signal } = {}) =>
  new Promise((resolve, reject) => {
    if (signal?.aborted) reject(signal.reason)
    signal?.addEventListener('abort', () => reject(signal.reason), { once: true })
    setTimeout(resolve, ms, value)
  })
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms))

// WebCrypto verifies signatures on another thread.
crypto.subtle.verify = async (_algorithm, key, signature, data) =>
  crypto.verify('sha256', data, crypto.KeyObject.from(key), signature)

const settle = () => new Promise((resolve) => realSetImmediate(() => realSetImmediate(resolve)))

/** Lets `ms` pass, or less if `isDone()` becomes true. All work that a timer causes ends before the next one fires. */
async function advance(ms, isDone = () => false) {
  let isOver = false
  const timer = setTimeout(() => (isOver = true), ms)
  await settle()
  while (!isOver && !isDone()) {
    clock.next()
    await settle()
  }
  clearTimeout(timer)
}

/** Drops the timers of the last script, and seeds `Math.random`, which the library uses for its pauses. */
function restart(seed) {
  const nextHour = Math.ceil((clock.now + 1) / 3.6e6) * 3.6e6
  clock.reset()
  clock.setSystemTime(nextHour)
  let count = 0
  const next = () => crypto.hash('md5', `${seed} ${count++}`, 'buffer').readUInt32BE() / 2 ** 32
  Object.assign(Math, { random: next })
  const between = (min, max) => min + Math.floor(next() * (max - min + 1))
  return { between, chance: (share) => next() < share, pick: (items) => items[between(0, items.length - 1)] }
}

/** Returns an agent whose connections lead, in memory, to an HTTP server with this handler. */
function agentFor(handler) {
  const server = http.createServer({ keepAliveTimeout: 0 }, handler)
  const agent = new http.Agent({ keepAlive: true })
  agent.createConnection = () => {
    const ends = duplexPair()
    for (const [index, end] of ends.entries()) {
      Object.assign(end, { setTimeout() {}, setKeepAlive() {}, ref() {}, unref() {} })
      end.on('close', () => ends[1 - index].destroy())
    }
    server.emit('connection', ends[1])
    return ends[0]
  }
  return agent
}

const readBody = (stream) =>
  new Promise((resolve) => {
    let body = ''
    stream.on('data', (chunk) => (body += chunk)).on('end', () => resolve(body))
  })

function send(agent, method, path, headers, body) {
  return new Promise((resolve) => {
    http
      .request({ agent, method, path, headers }, async (response) => {
        const text = await readBody(response)
        resolve({ status: response.statusCode, headers: response.headers, text })
      })
      .on('error', () => resolve({ status: 0, headers: {}, text: '' }))
      .end(body)
  })
}

module.exports = { advance, agentFor, readBody, restart, send, sleep }
