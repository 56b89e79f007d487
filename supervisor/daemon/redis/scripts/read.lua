-- KEYS: the input stream. ARGV: the last id read, how many entries, the bytes to keep of each (-1 for all), and
-- about how many bytes in all.
-- Returns: entries ever added, entries present, whether any is at or before the id, the newest id, and the entries as
-- three strings (ids, sizes, data), which a client parses far faster than a nested reply.
local stream, after, count, keep, room = KEYS[1], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
if redis.call("EXISTS", stream) == 0 then return { 0, 0, 0, "0-0", "", "", "" } end

local facts, listed = {}, redis.call("XINFO", "STREAM", stream)
for index = 1, #listed, 2 do facts[listed[index]] = listed[index + 1] end
if not facts["entries-added"] then return redis.error_reply("ERR luasup needs Redis 7.0 or later") end

local ids, sizes, lines = {}, {}, {}
for index, entry in ipairs(count > 0 and redis.call("XRANGE", stream, "(" .. after, "+", "COUNT", count) or {}) do
  local fields, line = entry[2], "(the entry has no data field)"
  for at = 1, #fields, 2 do
    if fields[at] == "data" then line = fields[at + 1] end
  end
  if keep >= 0 and #line > keep then line = string.sub(line, 1, keep) end
  ids[index], sizes[index], lines[index] = entry[1], #line, line
  room = room - #line
  if room <= 0 then break end
end

local has_earlier = after ~= "0-0" and #redis.call("XRANGE", stream, "-", after, "COUNT", 1) or 0
return {
  facts["entries-added"], facts["length"], has_earlier, facts["last-generated-id"],
  table.concat(ids, " "), table.concat(sizes, " "), table.concat(lines),
}
