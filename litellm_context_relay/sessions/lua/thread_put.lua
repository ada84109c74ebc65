-- Stores a thread and its session's expiry in one step, unless it has moved or broken off since it was read.
-- ARGV: the thread's id, its value, when it came to its account, the life in milliseconds, then ids of threads to drop.
local old = redis.call('HGET', KEYS[1], ARGV[1])
local moved = old and tonumber(string.match(old, '"since": ?([%d.]+)') or '')
if not moved or moved <= tonumber(ARGV[3]) then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
end
redis.call('PEXPIRE', KEYS[1], ARGV[4])
for i = 5, #ARGV do
  redis.call('HDEL', KEYS[1], ARGV[i])
end
return 0
