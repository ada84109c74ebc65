-- Adds counts to the rows of one hour. A row's value is its counts, parted by spaces.
-- ARGV: the life in seconds, the most rows, then for each row its field, the field to use when full, and its counts.
for i = 3, #ARGV, 3 do
  local field = ARGV[i]
  if redis.call('HEXISTS', KEYS[1], field) == 0 and redis.call('HLEN', KEYS[1]) >= tonumber(ARGV[2]) then
    field = ARGV[i + 1]
  end
  local sums = {}
  for _, counts in ipairs({redis.call('HGET', KEYS[1], field) or '', ARGV[i + 2]}) do
    local column = 0
    for count in string.gmatch(counts, '%d+') do
      column = column + 1
      sums[column] = string.format('%.0f', (tonumber(sums[column] or 0) + tonumber(count)))
    end
  end
  redis.call('HSET', KEYS[1], field, table.concat(sums, ' '))
end
return redis.call('EXPIRE', KEYS[1], ARGV[1])
