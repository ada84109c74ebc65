-- KEYS: hash. ARGV: its life in ms, the most fields (0 for any number), then pairs of field and value.
-- A field keeps its first value, and the life is never shortened. A full hash starts again.
local most = tonumber(ARGV[2])
if most > 0 and redis.call('HLEN', KEYS[1]) > most then redis.call('DEL', KEYS[1]) end
for i = 3, #ARGV, 2 do redis.call('HSETNX', KEYS[1], ARGV[i], ARGV[i + 1]) end
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
