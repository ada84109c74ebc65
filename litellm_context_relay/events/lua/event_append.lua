-- Puts ARGV[1] at the head of a list that keeps ARGV[2] entries and lives for ARGV[3] seconds.
redis.call('LPUSH', KEYS[1], ARGV[1])
redis.call('LTRIM', KEYS[1], 0, ARGV[2] - 1)
redis.call('EXPIRE', KEYS[1], ARGV[3])
return 0
