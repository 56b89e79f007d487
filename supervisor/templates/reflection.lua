-- What a script may learn about values and frames that are not its own: `getmetatable` for any value, and the `debug`
-- of `standard`. Neither hands out a table that the engine consults, a finalizer, or a function of someone else's frame.
local std = ...
local G, expect = std.library, std.expect
local error, next, rawequal, rawget, select, type = G.error, G.next, G.rawequal, G.rawget, G.select, G.type
local getmetatable, setmetatable, tonumber = G.getmetatable, G.setmetatable, G.tonumber
local find, gsub, running = G.string.find, G.string.gsub, G.coroutine.running
local getinfo, real_metatable = G.debug and G.debug.getinfo, G.debug and G.debug.getmetatable or getmetatable

local IS_COPIED = { boolean = true, ["function"] = true, number = true, string = true }
local FINALIZERS = { "__gc", "__close" }

local reflection = {}

-- The functions and scalars of `source` that have names, bar the finalizers of `metatable` under any name.
local function harmless_part(source, metatable)
  local part, is_finalizer = {}, {}
  for _, name in next, FINALIZERS do is_finalizer[name], is_finalizer[rawget(metatable, name) or name] = true, true end
  for key, value in next, source do
    if type(key) == "string" and IS_COPIED[type(value)] and not (is_finalizer[key] or is_finalizer[value]) then
      part[key] = value
    end
  end
  return part
end

-- A table's metatable is given as it is. That of any other value is shared, so the script gets a copy; always the
-- same one, since libraries tell types apart by it.
function reflection.new_getmetatable(context)
  context.copies = context.copies or setmetatable({}, { __mode = "k" })
  local copies = context.copies
  return function(...)
    local value = ...
    if value == nil and select("#", ...) == 0 then error("bad argument #1 to 'getmetatable' (value expected)", 2) end
    local shown = getmetatable(value)
    if type(value) == "table" or shown == nil then return shown end
    if type(shown) ~= "table" then return IS_COPIED[type(shown)] and shown or false end
    if not copies[shown] then
      local metatable, methods = real_metatable(value), rawget(shown, "__index")
      if type(value) == "string" then  -- in a user's own runtime the real methods are not those of the env
        methods = context.strings or rawget(context.env, "string")
      end
      local copy = type(value) == "string" and {} or harmless_part(shown, metatable)
      if type(methods) == "table" then
        copy.__index = rawequal(methods, shown) and copy or harmless_part(methods, metatable)
      end
      if not context.finished then return copy end  -- `string` may yet lose entries
      copies[shown] = copy
    end
    return copies[shown]
  end
end

local function new_getinfo()
  local glue = std.as_builtin and 1 or 0  -- frames between the script and the function below; see environments.lua

  local function safe_getinfo(...)
    local thread, target, options = ...
    local position = 2
    if type(thread) ~= "thread" then thread, target, options, position = nil, thread, target, 1 end
    if options ~= nil then
      expect(options, "string", position + 1, "getinfo", glue)
      -- Before 5.4.3, the option ">" makes the engine take whatever is on its stack for a function.
      if find(options, "[^SlnutrLf]") then
        error("bad argument #" .. position + 1 .. " to 'getinfo' (invalid option)", 2 + glue)
      end
      options = gsub(options, "f", "")
    end
    if rawequal(thread, (running())) then thread = nil end
    if type(target) ~= "function" then
      target = tonumber(target)
      if not target or target % 1 ~= 0 then
        error("bad argument #" .. position .. " to 'getinfo' (function or level expected)", 2 + glue)
      end
      if target < 0 or target >= 2 ^ 30 then return nil end
      if not thread then target = target + 1 + glue end
    end
    local info
    if thread then info = getinfo(thread, target, options) else info = getinfo(target, options) end
    if not info then return nil end
    info.func = nil
    -- The source of a chunk without a name is its whole text, and the function may be a trusted one.
    if info.source and not find(info.source, "^[=@]") then info.source = info.short_src end
    return info
  end

  return std.as_builtin and std.as_builtin(safe_getinfo) or safe_getinfo
end

-- Around a chunk of data, Penlight's `pretty.read` clears the hook and the strings' metatable, and then puts them back.
-- A module that requires `debug` gets three functions that accept just those calls, and do nothing.
local function lend_debug(library)
  if type(library) ~= "table" then return library end
  local lent = { gethook = function() return nil end }
  function lent.sethook(hook)
    if hook ~= nil then error("a hook cannot be set in this sandbox", 2) end
  end
  function lent.setmetatable(value, metatable)
    if type(value) ~= "string" or metatable ~= nil and not rawequal(metatable, library.getmetatable(value)) then
      error("debug.setmetatable cannot change a metatable in this sandbox", 2)
    end
    return value
  end
  for name, value in next, library do lent[name] = value end
  return lent
end

function reflection.new_debug(context)
  context.lend_debug = lend_debug
  return { traceback = G.debug.traceback, getinfo = new_getinfo(), getmetatable = reflection.new_getmetatable(context) }
end

return reflection
