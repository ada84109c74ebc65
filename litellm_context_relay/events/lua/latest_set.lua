-- KEYS: latest. ARGV: the event, its field, its time, the life in seconds, the most fields.
-- A worker that gathered the event may come just after another one that has stored a later event.
local old = redis.call('HGET', KEYS[1], ARGV[2])
local later = old and (tonumber(string.match(old, '"at": ?([%d.]+)') or '') or 0) - ARGV[3] or 0
if later > 0 and later <= 2 then return 0 end
if redis.call('HSET', KEYS[1], ARGV[2], ARGV[1]) == 1 and redis.call('HLEN', KEYS[1]) > tonumber(ARGV[5]) then
  local fields = redis.call('HKEYS', KEYS[1])
  redis.call('HDEL', KEYS[1], fields[1] == ARGV[2] and fields[2] or fields[1])
end
return redis.call('EXPIRE', KEYS[1], ARGV[4])
