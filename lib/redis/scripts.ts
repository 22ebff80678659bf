/** The steps that must be atomic. Each sets an expiry on whatever it writes. */

// The log is one hash, so that Redis loses all of it or none. A new epoch tells instances that it was lost.
const OPEN_LOG = `
redis.call('HSETNX', KEYS[1], 'epoch', ARGV[1])
redis.call('PEXPIRE', KEYS[1], 86400000)
local kept = 5000
`

/** KEYS: log. ARGV: a spare epoch, the caller's epoch, its position. Gives the epoch, a position and what follows it. */
export const READ_LOG = `${OPEN_LOG}
local epoch = redis.call('HGET', KEYS[1], 'epoch')
local last = tonumber(redis.call('HGET', KEYS[1], 'last') or '0')
local from = tonumber(ARGV[3])
-- The caller has heard more than the log holds: Redis came back from a snapshot.
if epoch == ARGV[2] and from > last then
  epoch = ARGV[1]
  redis.call('HSET', KEYS[1], 'epoch', epoch)
end
if epoch ~= ARGV[2] or from < last - kept then from = math.max(0, last - kept) end
local reply = { epoch, from }
for position = from + 1, last do
  reply[#reply + 1] = redis.call('HGET', KEYS[1], position) or ''
end
return reply
`

/** KEYS: log. ARGV: a spare epoch, the notice. */
export const APPEND_LOG = `${OPEN_LOG}
local last = redis.call('HINCRBY', KEYS[1], 'last', 1)
redis.call('HSET', KEYS[1], last, ARGV[2])
redis.call('HDEL', KEYS[1], last - kept)
`

/** KEYS: the entry, then the index of each of its families. ARGV: the value, its lifetime, the entry's name. */
export const WRITE_ENTRY = `
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
for i = 2, #KEYS do
  redis.call('SADD', KEYS[i], ARGV[3])
  if redis.call('PTTL', KEYS[i]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[i], ARGV[2]) end
end
`
