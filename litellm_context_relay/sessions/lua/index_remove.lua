-- KEYS: index. ARGV: keys to unlist. Expired entries go too, so that an emptied index disappears.
local time = redis.call('TIME')
redis.call('ZREM', KEYS[1], unpack(ARGV))
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', time[1] * 1000 + math.floor(time[2] / 1000))
