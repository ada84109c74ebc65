-- Removes from a list every entry that contains all the texts in ARGV, and returns how many.
local function has_all(entry)
  for _, text in ipairs(ARGV) do
    if not string.find(entry, text, 1, true) then return false end
  end
  return true
end

local removed = 0
for _, entry in ipairs(redis.call('LRANGE', KEYS[1], 0, -1)) do
  if has_all(entry) then removed = removed + redis.call('LREM', KEYS[1], 0, entry) end
end
return removed
