-- KEYS: expiries, sizes. ARGV: keys whose text has been deleted.
for _, key in ipairs(ARGV) do
  local size = redis.call('ZSCORE', KEYS[2], key)
  redis.call('ZREM', KEYS[1], key)
  if size then
    redis.call('ZREM', KEYS[2], key) -- a full Redis allows a script that starts by deleting
    redis.call('ZINCRBY', KEYS[2], -tonumber(size), 'total')
  end
end
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('DEL', KEYS[2]) end
