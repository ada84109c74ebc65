-- KEYS: index. ARGV: for each member its name, its life in ms, and the worker's time in ms.
-- ZADD comes first so that a full Redis refuses the script.
local longest = 2
for i = 1, #ARGV, 3 do
  redis.call('ZADD', KEYS[1], 'GT', ARGV[i + 2] + ARGV[i + 1], ARGV[i])
  if tonumber(ARGV[i + 1]) > tonumber(ARGV[longest]) then longest = i + 1 end
end
-- Five minutes late, so that a worker whose clock is ahead unlists no live key.
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[3] - 300000)
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[longest]) then redis.call('PEXPIRE', KEYS[1], ARGV[longest]) end
