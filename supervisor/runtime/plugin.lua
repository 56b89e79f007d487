-- What the core leaves to Lua about a plugin of the daemon. Returns what gives an env the plugin's API.
local std, kit, core = ...
local G = std.library
local error, next, pcall, rawget, rawset, type = G.error, G.next, G.pcall, G.rawget, G.rawset, G.type
local byte, dump, find, gsub, match = G.string.byte, G.string.dump, G.string.find, G.string.gsub, G.string.match
local concat, sort, sub = G.table.concat, G.table.sort, G.string.sub
local getinfo, setmetatable = G.debug.getinfo, G.setmetatable

local env, is_json

-- The key itself wins, and then the longest start of it that leads to a value, as in `json_reach`.
local function reach(from, key)
  local value = from[key]
  local start = value == nil and match(key, "^(.*)%.")
  while start do
    local inner = from[start]
    if type(inner) == "table" then value = reach(inner, sub(key, #start + 2)) end
    start = value == nil and match(start, "^(.*)%.")
  end
  return value
end

-- The position of the quote that closes the one at `from`.
local function closing_quote(key, from)
  local stops, at = "[\\" .. sub(key, from, from) .. "]", from + 1
  while true do
    at = find(key, stops, at)
    if not at or sub(key, at, at) ~= "\\" then return at end
    at = at + 2
  end
end

-- `key` without the quotes around it, or around any of its parts.
local function plain_key(key)
  local parts, from = {}, 1
  repeat
    local last = find(key, "^[\"']", from) and closing_quote(key, from)
    if last and (last == #key or sub(key, last + 1, last + 1) == ".") then
      parts[#parts + 1] = gsub(sub(key, from + 1, last - 1), "\\([\"'\\])", "%1")
    else
      last = (find(key, ".", from, true) or #key + 1) - 1
      parts[#parts + 1] = sub(key, from, last)
    end
    from = last + 2
  until last >= #key
  return concat(parts, ".")
end

-- Whether a table is an array, and not an object. One that is empty, or begins with null, has only its mark to show it.
local function is_array(value)
  return type(value) == "table" and (value[1] ~= nil or kit.lists[value] ~= nil)
end

-- `read_message`, once the message is a table.
function core.read_table(message, name, field_index, array_index)
  local inner = byte(name, -1) == 93 and match(name, "^Fields%[(.*)%]$")
  local key = inner or name
  if inner then message = message.Fields end
  if type(message) ~= "table" then return nil end
  local value = message[key]
  if value == nil and find(key, "[.\"']") then value = reach(message, find(key, "[\"']") and plain_key(key) or key) end
  if not (field_index or array_index) then return value end
  if field_index and field_index > 0 then return nil end  -- in JSON, no two fields have one name
  if is_array(value) then return value[(array_index or 0) + 1] end
  if not array_index or array_index == 0 then return value end
end

local VALUE_TYPES = { string = 0, number = 3, boolean = 4 }

-- Hindsight's form of the fields: a list by name, each value in a list. A name still finds its plain value.
local function as_list(fields)
  local list = {}
  for name in next, fields do list[#list + 1] = name end
  sort(list)
  for index = 1, #list do
    local name = list[index]
    local values = is_array(fields[name]) and fields[name] or { fields[name] }
    list[index] = { name = name, value = values, value_type = VALUE_TYPES[type(values[1])] }
  end
  return setmetatable(list, { __index = fields })
end

local function decode_message(raw)
  std.expect(raw, "string", 1, "decode_message")
  if not is_json then return { Payload = raw } end
  local message, problem = core.json_decode(raw, not core.has_nulls())
  if problem or type(message) ~= "table" or is_array(message) then
    error("bad argument #1 to 'decode_message' (" .. (problem or "a JSON object expected") .. ")", 2)
  end
  if type(message.Fields) == "table" and not is_array(message.Fields) then message.Fields = as_list(message.Fields) end
  return message
end

local function takes_nothing(callback)
  local facts = getinfo(callback, "u")
  if facts.nparams then return facts.nparams == 0 and not facts.isvararg end
  -- 5.1 tells only in bytecode: after the header, the source's name, two line numbers and the count of upvalues.
  local is_dumped, code = pcall(dump, callback)
  local at = is_dumped and 12 + byte(code, 9) + #getinfo(callback, "S").source + 1 + 2 * byte(code, 8) + 2
  return is_dumped and sub(code, at, at + 1) == "\0\0"
end

-- The host calls the next two, and the core the third.

-- Whether there is a process_message, and a timer_event.
function core.survey_callbacks()
  local callback = env.process_message
  local is_there = type(callback) == "function"
  core.bare_callback = is_there and takes_nothing(callback) and callback or nil
  return is_there, type(env.timer_event) == "function"
end

function core.refill(payload)
  core.append("output", payload)
end

function core.fire_timer(ns, shutdown)
  if env.timer_event then env.timer_event(ns, shutdown) end
end

core.find = find

return function(context, plugin)
  env, is_json = context.env, core.enlist(plugin)
  rawset(env, "add_to_payload", rawget(env, "output") or core.output)
  rawset(env, "decode_message", decode_message)
  for _, name in next, { "inject_message", "inject_payload", "read_message" } do rawset(env, name, core[name]) end
end
