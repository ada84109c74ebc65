-- Counts the text under one key, and returns the keys that must go to keep the total within a limit.
-- KEYS: expiries, sizes. ARGV: the key, its bytes, 'add' or 'set', its life in ms, the limit, the worker's time in ms.
local expiries, sizes, key, limit, now = KEYS[1], KEYS[2], ARGV[1], tonumber(ARGV[5]), tonumber(ARGV[6])
local function size_of(member) return tonumber(redis.call('ZSCORE', sizes, member) or 0) end

if redis.call('EXISTS', expiries, sizes) == 1 then redis.call('DEL', expiries, sizes) end -- Redis evicted the other
for _, expired in ipairs(redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, 100)) do
  redis.call('ZINCRBY', sizes, -size_of(expired), 'total')
  redis.call('ZREM', sizes, expired)
  redis.call('ZREM', expiries, expired)
end

local growth = math.max(ARGV[3] == 'set' and ARGV[2] - size_of(key) or tonumber(ARGV[2]), -size_of(key))
local size = tonumber(redis.call('ZINCRBY', sizes, growth, key))
local excess = redis.call('ZINCRBY', sizes, growth, 'total') - limit
redis.call('ZADD', expiries, 'GT', now + ARGV[4], key)
for _, name in ipairs(KEYS) do
  if redis.call('PTTL', name) < tonumber(ARGV[4]) then redis.call('PEXPIRE', name, ARGV[4]) end
end

if size > limit then return {key} end
local oldest = {}
if excess > 0 then
  for _, other in ipairs(redis.call('ZRANGE', expiries, 0, 99)) do
    if excess > 0 and other ~= key then
      oldest[#oldest + 1], excess = other, excess - size_of(other)
    end
  end
end
return oldest
