-- KEYS: the input stream, the plugin's state. ARGV: the last id read, how many entries, the bytes to keep of each (-1
-- for all), about how many bytes in all, the id of the plugin's last commit, the last three for `still_holds`, and "1"
-- to have the entries' sizes.
-- Returns: nothing if the plugin must go back to the commit that is stored. Else the server's run, entries ever added,
-- entries present, whether any is at or before the id, the newest id, and the entries as their count and three
-- strings (ids, any sizes, and data with a line end after each), which a client parses far faster than a nested reply.
local stream, after, count, keep, room = KEYS[1], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local facts, run = facts_of(stream), server_run()
local is_current = (redis.call("HGET", KEYS[2], "commit") or "") == ARGV[5]
if not (is_current and still_holds(stream, facts, run, ARGV[6], ARGV[7], ARGV[8])) then return {} end

local ids, sizes, lines = {}, {}, {}
local entries = count > 0 and redis.call("XRANGE", stream, "(" .. after, "+", "COUNT", count) or {}
for index = 1, #entries do
  local entry = entries[index]
  local fields, line = entry[2], "(the entry has no data field)"
  for at = 1, #fields, 2 do
    if fields[at] == "data" then line = fields[at + 1] end
  end
  if keep >= 0 and #line > keep then line = string.sub(line, 1, keep) end
  ids[index], lines[index] = entry[1], line
  room = room - #line
  if room <= 0 then break end
end
for index = 1, ARGV[9] == "1" and #lines or 0 do sizes[index] = #lines[index] end
lines[#lines + 1] = ""

local has_earlier = after ~= "0-0" and #redis.call("XRANGE", stream, "-", after, "COUNT", 1) or 0
return {
  run, facts["entries-added"], facts["length"], has_earlier, facts["last-generated-id"],
  #ids, table.concat(ids, " "), table.concat(sizes, " "), table.concat(lines, "\n"),
}
