-- Puts saved data back. First the whole state is rebuilt on the side, which is where damage shows; then its tables
-- are matched with the script's own; and only then is the env changed.
local std, kit, provided, builtins = ...
local G = std.library
if G.jit then G.jit.off(true, true) end  -- compiled traces would stay in the script's memory
local error, next, pcall, rawequal, rawget, rawset = G.error, G.next, G.pcall, G.rawequal, G.rawget, G.rawset
local setmetatable, tonumber, type = G.setmetatable, G.tonumber, G.type
local real_metatable, set_real_metatable = G.debug.getmetatable, G.debug.setmetatable
local byte, match = G.string.byte, G.string.match

local VERSION_KEY = "_PRESERVATION_VERSION"
local END, REFERENCE, TABLE, NEGATIVE_ZERO = byte("ertz", 1, 4)
local NOTHING, LONGEST_PRESIZED = {}, 999
local restore = {}

local function version_of(env)
  return rawget(env, VERSION_KEY) or 0
end

local function is_table(value)
  return type(value) == "table"
end

-- Reading. `stateformat.chunks` has vetted the tokens.

function restore.new_state()
  return { objects = {}, tables = {}, roots = {}, constructors = {}, revived = {}, head = 1 }
end

-- A short list gets exactly the room that a constructor gave it, or a full heap might not fit again.
local function presized(state, length)
  if not state.constructors[length] then
    local constructor = kit.parts.compile("local _ return {" .. G.string.rep("_,", length) .. "}", "=", "t", NOTHING)
    if G.jit then G.jit.off(constructor) end
    state.constructors[length] = constructor
  end
  return state.constructors[length]()
end

function restore.feed(state, kinds, ...)
  local values, objects, tables, head, key = { ... }, state.objects, state.tables, state.head, state.key
  local object_count, table_count = #objects, #tables
  for index = 1, #kinds do
    local kind, value, current = byte(kinds, index), values[index], tables[head]
    if kind == END then
      head = head + 1
    else
      if kind == REFERENCE then
        value = objects[value]
      elseif kind == NEGATIVE_ZERO then
        value = 1 / -G.math.huge
      elseif kind == TABLE or type(value) == "string" then
        if kind == TABLE then
          value = value > 0 and value <= LONGEST_PRESIZED and presized(state, value) or {}
          table_count = table_count + 1
          tables[table_count] = value
        end
        object_count = object_count + 1
        objects[object_count] = value
      end
      if not current then
        state.roots[#state.roots + 1], state.data_tables = value, table_count - 1  -- the second root ends the data
      elseif key == nil then
        key = value
      else
        current[key], key = value, nil
      end
    end
  end
  state.head, state.key = head, key
end

-- Checks the notes. Returns the names of the modules that the state refers to, or nil if the versions differ.
function restore.prepare(state)
  local notes = state.roots[2]
  state.globals, state.notes, state.objects = state.roots[1], notes, nil
  for _, name in next, { "lists", "metatables", "links", "homes", "removed", "origins" } do
    if not is_table(notes[name]) then error("the state is damaged: it has no " .. name, 0) end
  end
  for holder, mark in next, notes.lists do
    if not is_table(holder) or type(mark) ~= "number" or mark % 1 ~= 0 then error("the state is damaged: a bad list", 0) end
  end
  for holder, metatable in next, notes.metatables do
    if not (is_table(holder) and is_table(metatable)) then error("the state is damaged: a bad metatable", 0) end
  end
  notes.objects = notes.objects or {}
  if not is_table(notes.objects) then error("the state is damaged: it has no objects", 0) end
  for stand_in, record in next, notes.objects do
    if not is_table(stand_in) or next(stand_in) ~= nil or rawequal(stand_in, state.globals) or notes.links[stand_in] then
      error("the state is damaged: a bad object", 0)
    end
    state.revived[stand_in] = builtins.revive(provided.context, record)
  end
  local modules, names = provided.modules(), {}
  modules._G = true
  for _, places in next, { notes.links, notes.homes, notes.origins } do
    for holder in next, places do
      local place = places[holder]
      for _ = 1, provided.DEEPEST_PLACE do
        if not is_table(place) or place[2] == nil or not is_table(place[1]) then break end
        place = place[1]
      end
      if not (is_table(holder) and is_table(place) and type(place[1]) == "boolean" and place[2] ~= nil) then
        error("the state is damaged: a bad place", 0)
      end
      if not place[1] and not modules[place[2]] then modules[place[2]], names[#names + 1] = true, place[2] end
    end
  end
  return rawequal(notes.version, version_of(provided.context.env)) and names or nil
end

-- Loads the modules that the script had required by the time of the save. This is the script's code: run it metered.
function restore.require_all(names)
  local require = kit.parts.modules.new_require(provided.context)
  for index = 1, #names do pcall(require, names[index]) end
end

-- Runs a state file of lua_sandbox, with its assignments going to a table on the side.
function restore.import(state, source)
  local env = provided.context.env
  if (tonumber(match(source, "^[^\n]*~= *(%-?%d+)")) or 0) ~= version_of(env) then return nil end
  local globals = setmetatable({}, { __index = function(_, name) return rawget(env, name) end })
  globals._G = globals
  local chunk, problem = kit.parts.compile(source, "=state", "t", globals)
  if not chunk then error(problem, 0) end
  chunk()
  globals._G = nil
  set_real_metatable(globals, nil)
  local tables, seen = { globals }, { [globals] = true, [env] = true }
  local index = 1
  while tables[index] do
    for _, value in next, tables[index] do
      if is_table(value) and not seen[value] then seen[value], tables[#tables + 1] = true, value end
    end
    index = index + 1
  end
  state.globals, state.tables, state.data_tables = globals, tables, #tables
  state.notes = { lists = {}, metatables = {}, links = {}, homes = {}, removed = {}, origins = {}, objects = {} }
  return {}
end

-- Matching

local function resolve(place, modules)
  local holder = place[1]
  if is_table(holder) then holder = resolve(holder, modules) else holder = holder and provided.globals or modules end
  local value = holder and rawget(holder, place[2])
  return is_table(value) and value or nil
end

-- Maps each saved table that has a counterpart in the env to it, each stand-in to its object, and each of either kind
-- that leads nowhere to false.
local function match_tables(state, libraries, notices)
  local env, notes, modules = provided.context.env, state.notes, provided.modules()
  local roots = {}
  for name, module in next, modules do roots[module] = { false, name } end
  local in_modules = provided.places(roots)
  modules._G = env
  local live_of, is_taken, order, done = { [state.globals] = env }, { [env] = true }, {}, 0

  for link in next, notes.links do
    local place = notes.links[link]
    live_of[link] = resolve(place, modules) or false
    if not live_of[link] and #notices < 20 then
      while is_table(place[1]) do place = place[1] end
      notices[#notices + 1] = "the state refers to a table of '" .. G.tostring(place[2]) .. "' that is no longer there"
    end
  end

  for stand_in, object in next, state.revived do
    if not object then
      live_of[stand_in] = false
      local text = "the state holds a " .. notes.objects[stand_in].kind .. ", and that module is disabled"
      if #notices < 20 and notices[#notices] ~= text then notices[#notices + 1] = text end
    end
  end

  local function pair(saved, live)
    if state.revived[saved] then
      if live_of[saved] == nil and not is_taken[live] and builtins.fits(live, notes.objects[saved]) then
        live_of[saved], is_taken[live] = live, true
      end
    elseif is_table(saved) and is_table(live) and live_of[saved] == nil and not is_taken[live] and not libraries[live] then
      live_of[saved], is_taken[live], order[#order + 1] = live, true, saved
    end
  end

  -- A table of a module's is not overwritten just because a variable of the fresh script points at it.
  local function pair_fields(saved, live)
    for key, value in next, saved do
      local other = is_table(value) and rawget(live, key)
      if other and (in_modules[live] or not in_modules[other]) then pair(value, other) end
    end
  end

  local function descend()
    while done < #order do
      done = done + 1
      pair_fields(order[done], live_of[order[done]])
    end
  end

  for _, places in G.ipairs({ notes.origins, notes.homes }) do
    for saved, place in next, places do pair(saved, resolve(place, modules)) end
  end
  descend()
  pair_fields(state.globals, env)
  descend()
  for stand_in, object in next, state.revived do live_of[stand_in] = live_of[stand_in] or object end
  return live_of
end

-- Changing the env

-- Returns the memory limit that the state was saved under.
function restore.merge(state, notices)
  local context, notes = provided.context, state.notes
  local env, libraries = context.env, {}
  for _, module in next, provided.modules() do libraries[module] = true end
  local live_of = match_tables(state, libraries, notices)

  local function final(value)
    if not is_table(value) or live_of[value] == nil then return value end
    return live_of[value] or nil
  end

  local function copy_entries(saved, live)
    for key, value in next, saved do
      if final(key) ~= nil then rawset(live, final(key), final(value)) end
    end
  end

  -- First, since a state may have put a record's tables among the data too, where they are about to be changed.
  for stand_in, object in next, state.revived do
    if object and not rawequal(live_of[stand_in], object) then builtins.fill(live_of[stand_in], notes.objects[stand_in]) end
  end

  for index = 1, state.data_tables do
    local saved = state.tables[index]
    local live = live_of[saved]
    if live == nil then
      local moved  -- entries whose key is a matched table; a key cannot be added while its table is walked
      for key, value in next, saved do
        if is_table(key) and live_of[key] ~= nil then
          moved = moved or {}
          moved[key], saved[key] = value, nil
        elseif is_table(value) then
          saved[key] = final(value)
        end
      end
      if moved then copy_entries(moved, saved) end
    elseif is_table(live) and not notes.links[saved] then
      for key, value in next, rawequal(live, env) and NOTHING or live do
        local kind = type(value)
        local is_data = kind == "table" and not libraries[value] or kind == "string" or kind == "number" or kind == "boolean"
        if (is_data or builtins.is_object(value)) and rawget(saved, key) == nil then rawset(live, key, nil) end
      end
      copy_entries(saved, live)
      kit.lists[live] = nil
    end
  end

  for saved, mark in next, notes.lists do
    if is_table(final(saved)) then kit.lists[final(saved)] = mark end
  end
  for saved, metatable in next, notes.metatables do
    local live = final(saved)
    -- A metatable that was rebuilt has lost its functions, and so does not displace one that the script just set.
    if is_table(live) and is_table(final(metatable)) and (live_of[metatable] or not real_metatable(live)) then
      set_real_metatable(live, final(metatable))
    end
  end
  for name in next, notes.removed do
    rawset(env, name, nil)
  end
  for name, library in next, context.hidden do
    if rawequal(rawget(env, name), library) then kit.parts.modules.library(context, name) end
  end
  return tonumber(notes.limit)
end

return restore
