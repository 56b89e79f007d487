-- KEYS: the input stream, a plugin's output stream, its rejected stream.
-- Returns the bytes of memory that the last two take, and how many entries were ever added to the first.
local size = 0
for index = 2, 3 do
  if redis.call("XLEN", KEYS[index]) > 0 then size = size + redis.call("MEMORY", "USAGE", KEYS[index], "SAMPLES", 0) end
end
return { size, facts_of(KEYS[1])["entries-added"] }
