-- KEYS: index. ARGV: pairs of a member and its life in ms. ZADD comes first so that a full Redis refuses the script.
local time = redis.call('TIME')
local now, longest = time[1] * 1000 + math.floor(time[2] / 1000), 2
for i = 1, #ARGV, 2 do
  redis.call('ZADD', KEYS[1], 'GT', now + ARGV[i + 1], ARGV[i])
  if tonumber(ARGV[i + 1]) > tonumber(ARGV[longest]) then longest = i + 1 end
end
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - 1)
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[longest]) then redis.call('PEXPIRE', KEYS[1], ARGV[longest]) end
