-- Stores a thread and its session's expiry in one step.
-- ARGV: the thread's id, its value, the life in milliseconds, then the ids of threads to drop.
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
for i = 4, #ARGV do
  redis.call('HDEL', KEYS[1], ARGV[i])
end
return 0
