// One instance's writes stall, so the other takes its lock over. The first then goes on, and must do no harm.

import { hash } from 'node:crypto'
import { gate, proxyTo } from '../support/fake-iam'
import { outcome, sleep } from '../support/harness'
import { JSON_ONLY } from './client'
import { startInstances } from './instances'

const status = async (browser) => outcome(await browser.send('/a', JSON_ONLY))

/** Holds back the first write that `isTarget` matches, and all later writes to the locks that are held by then. */
function stallAt(store, isTarget) {
  const [set, stalled, resumed, owners] = [store.set.bind(store), gate(), gate(), new Set()]
  let hasStalled = false
  store.set = async (id, record, done) => {
    if (!hasStalled && record.leaseMs) owners.add(record.owner)
    const isFirst = !hasStalled && isTarget(record)
    if (isFirst) stalled.open((hasStalled = true))
    if (isFirst || (hasStalled && owners.has(record.owner))) await resumed.opened
    set(id, record, done)
  }
  return { stalled: stalled.opened, resume: resumed.open }
}

test.each(['has finished', 'is waiting for the provider'])(
  'an instance whose attempt is written late sends no refresh token if the other %s',
  async (when) => {
    const { signIn, provider, clock, store } = await startInstances({ useRefreshTokens: true })
    const at = await signIn()
    const { stalled, resume } = stallAt(store, (record) => record.until)
    const attempts = []
    if (when !== 'has finished') {
      provider.beforeRefresh = async () => {
        resume()
        // The late instance gets time to send the token, or to withdraw the attempt that now protects it.
        await sleep(1000)
        attempts.push(...Object.values(store.sessions).flatMap((it) => JSON.parse(it).until ?? []))
      }
    }
    clock.advance(3601)
    const late = status(at[0])
    await stalled
    expect(await status(at[1])).toBe('200')
    resume()
    expect([await late, provider.refreshes, attempts.includes(0)]).toEqual(['200', 1, false])
  },
)

test('a sign-in whose entry in the index the other instance writes over is listed again', async () => {
  const { signIn, newBrowser, provider, store, sites } = await startInstances({ backchannelLogout: true })
  // Each login has a list of its own for its sid, so only the list for the sub is contended.
  const isShared = ({ entries }) => entries?.length > 1
  provider.claims = { sid: 'earlier' }
  await signIn()
  const { stalled, resume } = stallAt(store, isShared)
  provider.claims = { sid: 'first' }
  const first = signIn()
  await stalled
  const set = store.set
  store.set = async (id, record, done) => {
    if (isShared(record)) await ((store.set = set), resume(), sleep(100))
    set(id, record, done)
  }
  provider.claims = { sid: 'second' }
  const browsers = await Promise.all([first, signIn(newBrowser().reverse())])
  const request = { method: 'POST', form: { logout_token: provider.logoutToken() } }
  await sites[0].newBrowser().send('/auth/backchannel-logout', request)
  expect(await Promise.all(browsers.map((at) => status(at[0])))).toEqual([
    '401 invalid_token',
    '401 invalid_token',
  ])
})

test('the lock of a 0.3.0 instance, which never extends it, is not taken over before its fixed lease ends', async () => {
  const changes = { strategy: { timeoutMs: 2000 } }
  const { signIn, provider, clock, store } = await startInstances({ useRefreshTokens: true }, changes)
  provider.logoutToken() // Makes the provider's key, which can take longer than timeoutMs.
  const at = await signIn()
  const [, recordId] = /"recordId":"(.+?)"/.exec(Object.values(store.sessions).join())
  clock.advance(3601)
  for (const name of ['claim', 'held']) {
    const id = `pst-${hash('sha256', `${name} renewal ${recordId}`, 'base64url').slice(0, 28)}`
    store.set(id, { version: 1, at: Date.now(), cookie: {} })
  }
  expect([await status(at[0]), provider.refreshes]).toEqual(['503 iam_unavailable', 0])
  clock.advance(11)
  expect([await status(at[0]), provider.refreshes]).toEqual(['200', 1])
})

test('a holder that only waits for a slow IAM keeps the lock, so the ID token is federated once', async () => {
  let federations = 0
  const authUrl = (url) =>
    proxyTo(url, async (call, forward) => {
      // The second federation is the renewal's. It takes longer than the lock's lease.
      if (call.url.includes('OS-FEDERATION') && ++federations === 2) await sleep(4000)
      return forward()
    })
  const changes = { authUrl, strategy: { timeoutMs: 20_000 } }
  const { signIn, clock } = await startInstances({ useRefreshTokens: true }, changes)
  const at = await signIn()
  clock.advance(3601)
  expect([await Promise.all(at.map(status)), federations]).toEqual([['200', '200'], 2])
})
