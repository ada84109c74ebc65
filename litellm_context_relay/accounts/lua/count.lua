-- Adds ARGV[1], which may be negative, to a counter whose window of ARGV[2] milliseconds starts at its first use.
local used = redis.pcall('INCRBY', KEYS[1], ARGV[1])
if type(used) ~= 'number' then
  redis.call('SET', KEYS[1], ARGV[1])
  used = tonumber(ARGV[1])
end
if used <= 0 then
  redis.call('DEL', KEYS[1])
elseif redis.call('PTTL', KEYS[1]) < 0 then
  redis.call('PEXPIRE', KEYS[1], ARGV[2])
end
return 0
