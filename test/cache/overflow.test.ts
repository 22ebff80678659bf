// These two are tested directly: filling them through the strategy would take 100,000 logouts.
import { BanList } from '../../lib/cache/ban-list'
import { Journal } from '../../lib/cache/journal'

test('a journal that has forgotten a logout trusts nothing from before it', () => {
  const journal = new Journal()
  const before = journal.position
  journal.record(['first'])
  expect(journal.isUntouched(['other'], before)).toBe(true)

  for (let index = 0; index < 50_000; index++) journal.record([`tag-${index}`])
  const after = journal.position
  journal.record(['last'])
  expect([
    journal.isUntouched(['first'], before),
    journal.isUntouched(['other'], before),
    journal.isUntouched(['first'], after),
  ]).toEqual([false, false, true])
})

describe('a full ban list', () => {
  const idToken = (family, issuedAt, expiresAt = Infinity) => ({ family, issuedAt, expiresAt })

  function overflowed(expiresAt) {
    const bans = new BanList()
    for (let index = 0; index <= 100_000; index++) bans.add(idToken(`banned-${index}`, index, expiresAt))
    return bans
  }

  test('refuses every token as old as a ban that had to make room, and no newer one', () => {
    const bans = overflowed(Infinity)
    const candidates = [idToken('banned-0', 0), idToken('other', 0), idToken('other', 50_000)]
    expect(candidates.map((it) => bans.has(it))).toEqual([true, true, false])
  })

  test('makes room from expired bans first, at no cost to others', () => {
    expect(overflowed(Date.now()).has(idToken('other', 0))).toBe(false)
  })
})
