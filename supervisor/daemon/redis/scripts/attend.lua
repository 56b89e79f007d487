-- KEYS: the set of daemons. ARGV: this daemon, its lifetime in milliseconds.
-- Returns this daemon's rank, how many there are, and the server's run. Only the clock of Redis is used.
local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call("ZREMRANGEBYSCORE", KEYS[1], "-inf", now)
redis.call("ZADD", KEYS[1], now + ARGV[2], ARGV[1])
local daemons, rank = redis.call("ZRANGE", KEYS[1], 0, -1), 0
for _, daemon in ipairs(daemons) do
  if daemon < ARGV[1] then rank = rank + 1 end
end
return { rank, #daemons, server_run() }
