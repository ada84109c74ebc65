-- Stores each value unless its key holds what a later-started request learned.
-- ARGV: the start time, then a value and a life in milliseconds for each key.
local started = tonumber(ARGV[1])
for i, key in ipairs(KEYS) do
  local old = redis.pcall('GET', key)
  local before = type(old) == 'string' and tonumber(string.match(old, '"started": ?([%d.]+)') or '')
  if not before or before <= started then
    redis.call('SET', key, ARGV[2 * i], 'PX', ARGV[2 * i + 1])
  end
end
return 0
