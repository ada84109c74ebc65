-- Adds items to a chain, renews it, and returns the bytes that it gained. An id keeps its first record.
-- KEYS: chain. ARGV: its life in ms, then for each item: its id, its record, the field that names its content or '',
-- and a short record to store instead if the chain has that content already, or ''.
local added = 0
for i = 2, #ARGV, 4 do
  local id, record, content, short = ARGV[i], ARGV[i + 1], ARGV[i + 2], ARGV[i + 3]
  if redis.call('HEXISTS', KEYS[1], id) == 0 then
    if content ~= '' and redis.call('HSETNX', KEYS[1], content, id) == 0 and short ~= '' then record = short end
    redis.call('HSET', KEYS[1], id, record)
    added = added + #id + #record
  end
end
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return added
