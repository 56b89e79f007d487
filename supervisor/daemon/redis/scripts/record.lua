-- KEYS: the number of partitions. ARGV: a number. Raises the former to the latter, and returns what it was, or 0.
local recorded = tonumber(redis.call("GET", KEYS[1]) or 0)
if tonumber(ARGV[1]) > recorded then redis.call("SET", KEYS[1], ARGV[1]) end
return recorded
