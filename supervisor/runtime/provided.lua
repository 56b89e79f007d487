-- Tells the script's data from what it was given, for saving and restoring.
-- A *place* says where a table is without holding it: { false, name } is a module, or the env if the name is "_G";
-- { true, name } is a global that the template made; and { place, key } is a field of the table at that place.
local std = ...
local G = std.library
if G.jit then G.jit.off(true, true) end  -- compiled traces would stay in the script's memory
local next, rawequal, rawget, setmetatable, type = G.next, G.rawequal, G.rawget, G.setmetatable, G.type

local DEEPEST_PLACE = 32
local provided = { DEEPEST_PLACE = DEEPEST_PLACE }

local context
local originals  -- a shallow copy of each table that the template made, the env included

local function shallow_copy(source)
  local copy = {}
  for key, value in next, source do copy[key] = value end
  return copy
end

local function same(a, b)
  return rawequal(a, b) or type(a) == "number" and type(b) == "number" and a ~= a and b ~= b
end

-- Every library and module of the env, by name.
function provided.modules(of)
  of = of or context
  local modules = shallow_copy(of.hidden)
  for name, module in next, of.loaded do
    if type(name) == "string" and type(module) == "table" and not rawequal(module, of.env) then
      modules[name] = module
    end
  end
  return modules
end

-- Call when an env is complete.
function provided.mark(given)
  local seen, waiting, copies = { [given.env] = true, [given.loaded] = true }, { given.env }, {}
  for _, module in next, provided.modules(given) do seen[module] = true end
  while #waiting > 0 do
    local current = waiting[#waiting]
    waiting[#waiting] = nil
    copies[current] = shallow_copy(current)
    for _, value in next, current do
      if type(value) == "table" and not seen[value] then seen[value], waiting[#waiting + 1] = true, value end
    end
  end
  given.originals = copies
end

-- Gives an env that is marked one more global function.
function provided.add(given, name, value)
  G.rawset(given.env, name, value)
  given.originals[given.env][name] = value
end

-- Call with the env that the script is to have, before it runs.
function provided.choose(given)
  context, originals = given, given.originals
  provided.context, provided.globals = context, originals[context.env]
  provided.startup_names, provided.origins = provided.globals, {}
end

local function is_scalar(key)
  return type(key) == "string" or type(key) == "number" or type(key) == "boolean"
end

-- Call after the script's own start-up. Returns how many entries it has stored.
-- A table at two places, such as a mode and the variable that points at it, may later be at only one of them while
-- another table takes the other. Its origin, one place where it started, says which fresh table is its counterpart.
function provided.mark_startup()
  local env, names, stored = context.env, shallow_copy(provided.globals), 0
  for name in next, env do
    if type(name) == "string" then names[name], stored = true, stored + 1 end
  end
  local origins, places, level = setmetatable({}, { __mode = "k" }), { [env] = { false, "_G" } }, { env }
  local outside = { [env] = true }
  for _, module in next, provided.modules() do outside[module] = true end
  for _ = 2, DEEPEST_PLACE do
    local below = {}
    for _, holder in next, level do
      for key, value in next, holder do
        if type(value) == "table" and not outside[value] and is_scalar(key) then
          if not places[value] then
            places[value], below[#below + 1] = { places[holder], key }, value
          elseif not origins[value] then
            origins[value], stored = places[value], stored + 2
          end
        end
      end
    end
    if #below == 0 then break end
    level = below
  end
  provided.startup_names, provided.origins = names, origins
  return stored
end

local function is_as_made(top)
  local seen, waiting = { [top] = true, [context.env] = true }, { top }
  while #waiting > 0 do
    local current = waiting[#waiting]
    waiting[#waiting] = nil
    local original = originals[current]
    for key, value in next, original do
      if not same(rawget(current, key), value) then return false end
      if originals[value] and not seen[value] then seen[value], waiting[#waiting + 1] = true, value end
    end
    for key in next, current do
      if original[key] == nil then return false end
    end
  end
  return true
end

-- The tables that are not the script's data, with their places; and the template's globals that are as it made them.
function provided.libraries()
  local libraries, unchanged = {}, {}
  for name, module in next, provided.modules() do libraries[module] = { false, name } end
  for name, value in next, provided.globals do
    local is_own_table = originals[value] and not rawequal(value, context.env)
    local is_intact = not is_own_table or is_as_made(value)
    if is_own_table and is_intact then libraries[value] = libraries[value] or { true, name } end
    unchanged[name] = is_intact and same(rawget(context.env, name), value)
  end
  return libraries, unchanged
end

-- The place of every table that can be reached from `libraries`.
function provided.places(libraries)
  local places, level = shallow_copy(libraries), libraries
  for _ = 2, DEEPEST_PLACE do
    local below = {}
    for holder, place in next, level do
      for key, value in next, holder do
        if is_scalar(key) and type(value) == "table" and not places[value] and not rawequal(value, context.env) then
          places[value] = { place, key }
          below[value] = places[value]
        end
      end
    end
    level = below
  end
  return places
end

return provided
