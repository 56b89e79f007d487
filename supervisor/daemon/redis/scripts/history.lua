-- Put before each of the other scripts. After a restart from a snapshot or a failover, Redis may lack entries that a
-- plugin has read. Its uncommitted work then rests on input that is gone, and it must go back to its last commit.

local function facts_of(stream)
  if redis.call("EXISTS", stream) == 0 then
    return { ["entries-added"] = 0, length = 0, ["last-generated-id"] = "0-0", ["max-deleted-entry-id"] = "0-0" }
  end
  local facts, listed = {}, redis.call("XINFO", "STREAM", stream)
  for index = 1, #listed, 2 do facts[listed[index]] = listed[index + 1] end
  if not facts["entries-added"] then error(redis.error_reply("ERR luasup needs Redis 7.0 or later")) end
  return facts
end

-- The id of this run of the server; "" where INFO is forbidden.
local function server_run()
  local info = redis.pcall("INFO", "server")
  return type(info) == "string" and string.match(info, "run_id:(%x+)") or ""
end

-- Whether one id is before another. Their halves are too large for Lua's numbers.
local function is_before(one, other)
  local function padded(digits) return string.rep("0", 20 - #digits) .. digits end
  return (string.gsub(one, "%d+", padded)) < (string.gsub(other, "%d+", padded))
end

-- Whether the stream still has, or once had, the entry `id`, which was the `count`th to be added.
local function has_held(stream, facts, id, count)
  if #redis.call("XRANGE", stream, id, id) > 0 or not is_before(facts["max-deleted-entry-id"], id) then return true end
  local has_earlier = #redis.call("XRANGE", stream, "-", id, "COUNT", 1) > 0
  return not has_earlier and facts["entries-added"] - facts["length"] >= tonumber(count)  -- it was trimmed
end

-- Whether uncommitted reading still holds. `run` is the server's run in which it was done, and `id` its last entry;
-- each is "" if there is none.
local function still_holds(stream, facts, present_run, run, id, count)
  return (run == "" or run == present_run) and (id == "" or has_held(stream, facts, id, count))
end
