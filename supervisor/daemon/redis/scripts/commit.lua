-- KEYS: the lease, the plugin's state, its output stream, its rejected stream, the input stream.
-- ARGV: the lease's token, the id of the commit that this one follows, this one's id, the format version, the
-- progress, the state ("" to leave it), "1" to keep the former state, the last three for `still_holds`, the lines,
-- and how many of them are output.
-- Returns 1 if the commit is in, now or from an earlier try whose reply was lost; 0 if it is stale.
local last = redis.call("HGET", KEYS[2], "commit") or ""
if last == ARGV[3] then return 1 end
if redis.call("GET", KEYS[1]) ~= ARGV[1] or last ~= ARGV[2] then return 0 end
if not still_holds(KEYS[5], facts_of(KEYS[5]), server_run(), ARGV[8], ARGV[9], ARGV[10]) then return 0 end

-- Redis does not roll a script back, so all that could fail half-way is ruled out before the first write.
for index = 3, 4 do
  local kind = redis.call("TYPE", KEYS[index]).ok
  if kind ~= "stream" and kind ~= "none" then return redis.error_reply("ERR " .. KEYS[index] .. " is not a stream") end
end

local former = ARGV[7] == "1" and redis.call("HGET", KEYS[2], "state")
redis.call("HSET", KEYS[2], "commit", ARGV[3], "format", ARGV[4], "progress", ARGV[5])
if former then redis.call("HSET", KEYS[2], "former_state", former) end
if ARGV[6] ~= "" then redis.call("HSET", KEYS[2], "state", ARGV[6]) end
local last_output = 10 + tonumber(ARGV[#ARGV])
for index = 11, #ARGV - 1 do
  redis.call("XADD", index <= last_output and KEYS[3] or KEYS[4], "*", "data", ARGV[index])
end
return 1
