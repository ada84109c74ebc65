-- Removes from a list every entry that contains the text ARGV[1], and returns how many.
local removed = 0
for _, entry in ipairs(redis.call('LRANGE', KEYS[1], 0, -1)) do
  if string.find(entry, ARGV[1], 1, true) then removed = removed + redis.call('LREM', KEYS[1], 0, entry) end
end
return removed
