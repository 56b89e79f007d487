-- KEYS: a lease. ARGV: its token, and its new lifetime in milliseconds (0 gives it up). Returns 0 if it is lost.
if redis.call("GET", KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call("PEXPIRE", KEYS[1], ARGV[2])
