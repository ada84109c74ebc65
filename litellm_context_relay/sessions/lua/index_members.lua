-- KEYS: index. The keys that have not expired by Redis's own clock.
local time = redis.call('TIME')
return redis.call('ZREVRANGEBYSCORE', KEYS[1], '+inf', time[1] * 1000 + math.floor(time[2] / 1000))
