-- Turns the env's data into the token stream of a state file; docs/state.md gives the format.
-- The walk is breadth-first, so depth costs nothing, and raw, so none of the script's code runs.
local std, kit, provided, builtins = ...
local G = std.library
if G.jit then G.jit.off(true, true) end  -- compiled traces would stay in the script's memory
local error, next, rawequal, rawget, tostring, type = G.error, G.next, G.rawequal, G.rawget, G.tostring, G.type
local concat, unpack, real_metatable = G.table.concat, G.table.unpack or G.unpack, G.debug.getmetatable
local find, sub, yield = G.string.find, G.string.sub, G.coroutine.yield

local CHUNK, MOST_NOTICES, VERSION_KEY = 500, 20, "_PRESERVATION_VERSION"
local SAVED = { boolean = true, number = true, string = true, table = true }
local is_object = builtins.is_object

-- How many of the keys 1, 2, 3 and so on a table has. The length operator may say far more of a sparse one.
local function length(list)
  local count = 0
  while count < 1000 and rawget(list, count + 1) ~= nil do count = count + 1 end
  return count
end

local function step_name(key)
  if type(key) == "string" then
    return find(key, "^[%a_][%w_]*$") and "." .. sub(key, 1, 40) or '["' .. sub(key, 1, 40) .. '"]'
  end
  return "[" .. ((type(key) == "number" or type(key) == "boolean") and tostring(key) or "<" .. type(key) .. ">") .. "]"
end

-- The body of a coroutine that yields chunks, each the kinds of its tokens and then their values.
-- `only` is nil, or the set of the globals to save.
return function(notices, limit, only)
  local env = provided.context.env
  local libraries, unchanged = provided.libraries()
  local places = provided.places(libraries)
  local notes = { lists = {}, metatables = {}, links = {}, homes = {}, removed = {}, origins = {}, limit = limit }

  local numbers, objects = {}, 0  -- strings and tables are numbered as they are first written
  local queue, parents, keys, head, tail = {}, {}, {}, 0, 0
  local kinds, values, count = {}, {}, 0
  local with_metatables = {}  -- positions in the queue

  local function path(position, key)
    local text = key == nil and "" or step_name(key)
    for _ = 1, 10 do
      if position == 1 then return (sub(text, 1, 1) == "." and sub(text, 2) or "_G" .. text) end
      text, position = step_name(keys[position]) .. text, parents[position]
    end
    return "..." .. text
  end

  local unsaid = 0
  local function notice(what, position, key)
    if #notices < MOST_NOTICES then notices[#notices + 1] = path(position, key) .. ": " .. what else unsaid = unsaid + 1 end
  end

  -- An object is written as an empty table, its stand-in, and the notes say what it is.
  local stand_ins = {}
  local function stand_in(object)
    if not stand_ins[object] then
      stand_ins[object], notes.objects = {}, notes.objects or {}
      notes.objects[stand_ins[object]] = builtins.record(object)
    end
    return stand_ins[object]
  end

  local function put(value, key)
    local kind, token = type(value), "v"
    if kind == "userdata" then kind, value = "table", stand_in(value) end
    if kind == "string" or kind == "table" then
      if numbers[value] then
        token, value = "r", numbers[value]
      else
        objects = objects + 1
        numbers[value], token = objects, "s"
        if kind == "table" then
          tail = tail + 1
          queue[tail], parents[tail], keys[tail] = value, head, key or false
          token, value = "t", libraries[value] and 0 or length(value)
        end
      end
    elseif value == 0 and 1 / value < 0 then
      token, value = "z", 0
    end
    count = count + 1
    kinds[count], values[count] = token, value
  end

  local function flush()
    yield(concat(kinds, "", 1, count), unpack(values, 1, count))
    count = 0
  end

  local function put_entries(source, is_data)
    local is_env = rawequal(source, env)
    for key, value in next, source do
      if type(key) == "function" then error(path(head) .. ": a function as a key cannot be saved", 0) end
      if not (is_env and (unchanged[key] or key == VERSION_KEY or only and not only[key])) then
        if not (SAVED[type(key)] or is_object(key)) then
          notice("a key that is a " .. (type(key) == "thread" and "coroutine" or type(key)) .. " is not saved", head)
        elseif SAVED[type(value)] or is_object(value) then
          put(key, key)
          put(value, key)
          if count >= CHUNK then flush() end
        elseif type(value) ~= "function" then
          notice("a " .. (type(value) == "thread" and "coroutine" or type(value)) .. " is not saved", head, key)
        end
      end
    end
    if is_data then
      notes.lists[source], notes.origins[source] = kit.lists[source], provided.origins[source]
      if not places[queue[parents[head]]] then notes.homes[source] = places[source] end
      if real_metatable(source) and not is_env then with_metatables[#with_metatables + 1] = head end
    end
  end

  local function write(root, is_data)
    put(root)
    while head < tail do
      head = head + 1
      local source = queue[head]
      if not libraries[source] then
        put_entries(source, is_data)
      elseif is_data then
        notes.links[source] = libraries[source]
      end
      count = count + 1
      kinds[count], values[count] = "e", 0
      if count >= CHUNK then flush() end
    end
  end

  write(env, true)

  local in_globals = only and #with_metatables > 0 and provided.places({ [env] = { false, "_G" } }) or places
  for _, position in next, with_metatables do
    local metatable = real_metatable(queue[position])
    local place = places[metatable] or in_globals[metatable]  -- in a library or module, or under a global left out
    if not numbers[metatable] and place then libraries[metatable], notes.links[metatable] = place, place end
    if numbers[metatable] or libraries[metatable] then
      notes.metatables[queue[position]] = metatable
    else
      notice("its metatable has no name, and is not saved", position)
    end
  end
  for name in next, provided.startup_names do
    if type(name) == "string" and rawget(env, name) == nil and (not only or only[name]) then notes.removed[name] = true end
  end
  if only then
    -- A fresh table that belongs to a global left out must not take the data of a saved one. An empty stand-in claims it.
    for original, place in next, provided.origins do
      if not numbers[original] then notes.origins[{}] = place end
    end
    for name in next, only do
      local value = rawget(env, name)
      if type(value) == "function" then notice("a function is not saved", 1, name) end
      if value == nil and not notes.removed[name] then notice("there is no such global", 1, name) end
    end
  end
  notes.version = rawget(env, VERSION_KEY) or 0
  if type(notes.version) ~= "number" and type(notes.version) ~= "string" then
    error(VERSION_KEY .. " must be a number or a string, not a " .. type(notes.version), 0)
  end
  if unsaid > 0 then notices[#notices + 1] = "and " .. unsaid .. " more that are not saved" end

  write(notes, false)
  flush()
end
