-- The REPL's side in the sandbox. The host holds these functions, and no script can reach them.
local MOST_ENTRIES, DEEPEST, BYTES_TO_AN_ENTRY, MOST_NAMES = 2000, 50, 4096, 5000
local NULL = { ["userdata: (nil)"] = true, ["userdata: NULL"] = true, ["userdata: 0"] = true }  -- by engine and libc
local real_metatable = debug.getmetatable
local tools, env, results = {}

local function pack(...)
  return { n = select("#", ...), ... }
end

local function metafield(value, name)
  local metatable = real_metatable(value)
  return metatable and rawget(metatable, name)
end

-- Returns how many results the entry gave. `outline` then describes them.
function tools.run(source)
  results = nil
  results = pack(assert(load(source, "@stdin", "t", env))())
  return results.n
end

-- A plain value stands for itself, and a table is { whether it was cut short, key, value, ... }. All else is { text }.
local function outline(value, walk, depth)
  local kind = type(value)
  if kind == "string" then walk.room = walk.room - #value / BYTES_TO_AN_ENTRY end
  if kind == "string" or kind == "number" or kind == "boolean" then return value end
  if kind == "userdata" and not real_metatable(value) and NULL[tostring(value)] then return { "json.null" } end
  if kind ~= "table" or metafield(value, "__tostring") then
    local ok, text = pcall(tostring, value)
    if ok and type(text) == "string" then return { string.sub(text, 1, 200) } end
    if kind ~= "table" then return { kind } end
  end
  if walk.open[value] then return { "cycle" } end
  local node, size = { false }, 1
  walk.open[value] = true
  for key, item in next, value do
    if walk.room <= 0 or depth == DEEPEST then
      node[1] = true
      break
    end
    walk.room = walk.room - 1
    node[size + 1], node[size + 2] = outline(key, walk, depth + 1), outline(item, walk, depth + 1)
    size = size + 2
  end
  walk.open[value] = nil
  return node
end

-- The outlines of the latest results, in one list.
function tools.outline()
  local values, outlines, walk = results, {}, { room = MOST_ENTRIES, open = {} }
  results = nil
  for index = 1, values.n do outlines[index] = values[index] == nil and {} or outline(values[index], walk, 0) end
  return outlines
end

-- Calls `visit` with each table that indexing `value` would look in, until it returns something.
local function search(value, visit)
  for _ = 1, 20 do
    if type(value) == "table" then
      local found = visit(value)
      if found ~= nil then return found end
    end
    value = metafield(value, "__index")
    if type(value) ~= "table" then return nil end
  end
end

-- The keys that begin with `start` in the value at `path`. No code of the script runs.
function tools.names(path, start, only_functions)
  local value, names = env, {}
  for _, key in ipairs(path) do
    value = search(value, function(holder) return rawget(holder, key) end)
  end
  search(value, function(holder)
    for key, item in next, holder do
      if #names == MOST_NAMES then return true end
      local fits = type(key) == "string" and #key <= 100 and string.sub(key, 1, #start) == start
      if fits and (not only_functions or type(item) == "function") then names[#names + 1] = key end
    end
  end)
  return names
end

return function(given)
  env = given
  return tools
end
