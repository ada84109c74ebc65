-- Stores each value unless its key holds what a later-started request learned.
-- ARGV: the start time; the time past which a start must come from a wrong clock;
-- then a value and a life in milliseconds for each key.
local started, future = tonumber(ARGV[1]), tonumber(ARGV[2])
for i, key in ipairs(KEYS) do
  local old = redis.pcall('GET', key)
  local before = type(old) == 'string' and tonumber(string.match(old, '"started": ?([%d.]+)') or '')
  if not before or before <= started or before > future then
    redis.call('SET', key, ARGV[2 * i + 1], 'PX', ARGV[2 * i + 2])
  end
end
return 0
