-- Removes from a sorted set every member that starts with ARGV[1], and returns how many.
local removed = 0
for _, member in ipairs(redis.call('ZRANGE', KEYS[1], 0, -1)) do
  if string.sub(member, 1, #ARGV[1]) == ARGV[1] then removed = removed + redis.call('ZREM', KEYS[1], member) end
end
return removed
