-- Stores a thread and its session's expiry in one step, unless it has moved or had a later turn since it was read.
-- ARGV: the thread's id, its value, when it came to its account, when its turn ended, the life in milliseconds,
-- then ids of threads to drop.
local old = redis.call('HGET', KEYS[1], ARGV[1]) or ''
local function lead(name, own) return (tonumber(string.match(old, '"' .. name .. '": ?([%d.]+)') or '') or 0) - own end
local moved, later = lead('since', ARGV[3]), lead('at', ARGV[4])
-- A turn that is much later than this one was dated by a clock that is wrong.
if moved < 0 or (moved == 0 and (later <= 0 or later > 2)) then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
end
redis.call('PEXPIRE', KEYS[1], ARGV[5])
for i = 6, #ARGV do
  redis.call('HDEL', KEYS[1], ARGV[i])
end
return 0
