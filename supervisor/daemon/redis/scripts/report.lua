-- KEYS: the lease, the statuses. ARGV: the lease's token, the plugin, its status. Returns 0 if the lease is lost.
if redis.call("GET", KEYS[1]) ~= ARGV[1] then return 0 end
redis.call("HSET", KEYS[2], ARGV[2], ARGV[3])
return 1
