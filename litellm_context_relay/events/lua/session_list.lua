-- Lists ARGV[1] at the time ARGV[2], in a sorted set that keeps the newest ARGV[3] members for ARGV[4] seconds.
redis.call('ZADD', KEYS[1], 'GT', ARGV[2], ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[2] - ARGV[4])
redis.call('ZREMRANGEBYRANK', KEYS[1], 0, -ARGV[3] - 1)
return redis.call('EXPIRE', KEYS[1], ARGV[4])
