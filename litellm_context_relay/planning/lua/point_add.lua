-- Adds a point to each tier, where it replaces earlier points of the same span.
-- KEYS: the tiers. ARGV: the point, its time, the life in seconds, then each tier's span and its most points.
local at = tonumber(ARGV[2])
for i, key in ipairs(KEYS) do
  local span, most = tonumber(ARGV[2 + 2 * i]), tonumber(ARGV[3 + 2 * i])
  local start = math.floor(at / span) * span
  if redis.call('ZCOUNT', key, ARGV[2], '(' .. (start + span)) == 0 then
    redis.call('ZADD', key, ARGV[2], ARGV[1])
    redis.call('ZREMRANGEBYSCORE', key, start, '(' .. ARGV[2])
    redis.call('ZREMRANGEBYSCORE', key, '-inf', start - ARGV[3])
    redis.call('ZREMRANGEBYRANK', key, 0, -most - 1)
    redis.call('EXPIRE', key, ARGV[3])
  end
end
return 0
