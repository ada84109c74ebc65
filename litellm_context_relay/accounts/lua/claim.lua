-- Adds to all of an account's counters, unless one has reached its stop.
-- ARGV: for each key the amount, its window in milliseconds, and the stop. Returns 1 or 0, then each use and time left.
local granted, used = 1, {}
for i, key in ipairs(KEYS) do
  local value = redis.pcall('GET', key)
  used[i] = type(value) == 'string' and tonumber(string.match(value, '^%d+$') or '') or 0
  if used[i] >= tonumber(ARGV[3 * i]) then granted = 0 end
end
local reply = {granted}
for i, key in ipairs(KEYS) do
  local left = redis.call('PTTL', key)
  if granted == 1 then
    used[i], left = used[i] + ARGV[3 * i - 2], left > 0 and left or tonumber(ARGV[3 * i - 1])
    redis.call('SET', key, string.format('%.0f', used[i]), 'PX', string.format('%.0f', left))
  end
  reply[2 * i], reply[2 * i + 1] = used[i], left
end
return reply
