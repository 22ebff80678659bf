/** The steps that must be atomic. Each has one key, so that it runs in a cluster, and sets its expiry. */

export const LOG_LENGTH = 5000

// The log is one hash, so that Redis loses all of it or none. A full Redis lets a script go on writing if its
// first write takes no memory. The log is bounded, and so logouts spread even then.
const OPEN = `
redis.call('PEXPIRE', KEYS[1], 86400000)
redis.call('HSETNX', KEYS[1], 'epoch', ARGV[1])
redis.call('PEXPIRE', KEYS[1], 86400000)
`

/** ARGV: an epoch, for the case that the log is new. */
export const OPEN_LOG = { lua: OPEN }

/** ARGV: a spare epoch, the item, its id, and up to where the caller has read without meeting that id. */
export const APPEND_LOG = {
  lua: `${OPEN}
if tonumber(redis.call('HGET', KEYS[1], 'at:' .. ARGV[3]) or '0') > tonumber(ARGV[4]) then return end
local last = redis.call('HINCRBY', KEYS[1], 'last', 1)
redis.call('HSET', KEYS[1], last, ARGV[2], 'id:' .. last, ARGV[3], 'at:' .. ARGV[3], last)
local old = last - ${LOG_LENGTH}
local oldId = redis.call('HGET', KEYS[1], 'id:' .. old) or ''
redis.call('HDEL', KEYS[1], old, 'id:' .. old, 'at:' .. oldId)
`,
}

/** ARGV: an entry's name, and its lifetime. */
export const ADD_TO_INDEX = {
  lua: `
redis.call('SADD', KEYS[1], ARGV[1])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
`,
}

/** ARGV: a lifetime. It never shortens a ban. */
export const BAN = {
  lua: `if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then redis.call('SET', KEYS[1], '1', 'PX', ARGV[1]) end`,
}

/** ARGV: the owner, then the lock's new value and lifetime, or neither to release it. */
export const CHANGE_LOCK = {
  lua: `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return end
if ARGV[2] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('DEL', KEYS[1]) end
`,
}

/** Fails where a write would, and changes nothing. */
export const PROBE = { lua: `if redis.call('SET', KEYS[1], '', 'NX') then redis.call('DEL', KEYS[1]) end` }
