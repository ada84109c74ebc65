-- KEYS: decision, latest. ARGV: the event, its field in latest, the life in seconds, the most fields.
redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[3])
if redis.call('HSET', KEYS[2], ARGV[2], ARGV[1]) == 1 and redis.call('HLEN', KEYS[2]) > tonumber(ARGV[4]) then
  local fields = redis.call('HKEYS', KEYS[2])
  redis.call('HDEL', KEYS[2], fields[1] == ARGV[2] and fields[2] or fields[1])
end
return redis.call('EXPIRE', KEYS[2], ARGV[3])
