-- getfenv, setfenv and module, for 5.1 and LuaJIT.
-- A function is the script's own if its globals are in `context.own`: the env, or a table that the script gave to
-- setfenv, load or module. Of any other function, getfenv answers with the env, and setfenv refuses.
local std = ...
local G, expect = std.library, std.expect
local error, rawget, select, tonumber, type = G.error, G.rawget, G.select, G.tonumber, G.type
local getfenv, setfenv, gmatch, match = G.getfenv, G.setfenv, G.string.gmatch, G.string.match
local getinfo = G.debug and G.debug.getinfo

local environments = {}

function environments.new(context)
  local own, made = context.own, {}
  local glue = std.as_builtin and 1 or 0  -- frames between the script and the functions below
  local function fail(text, level) error(text, level + 1 + glue) end

  -- The function that `target` means to the script, and its globals if they are the script's own. Level 0, and a
  -- caller that a tail call has erased, are no function.
  local function locate(target, name)
    if type(target) ~= "function" then
      local level = tonumber(target)
      if not level then fail("bad argument #1 to '" .. name .. "' (number expected, got " .. type(target) .. ")", 3) end
      if level < 0 then fail("bad argument #1 to '" .. name .. "' (level must be non-negative)", 3) end
      if level < 1 then return nil end
      local frame = level < 2 ^ 30 and getinfo(level + 2 + glue, "f")
      if not frame then fail("bad argument #1 to '" .. name .. "' (invalid level)", 3) end
      target = frame.func
      if not target then return nil end
    end
    local globals = getfenv(target)
    return target, own[globals] and globals
  end

  function made.getfenv(target)
    local _, globals = locate(target == nil and 1 or target, "getfenv")
    return globals or context.env
  end

  function made.setfenv(target, globals)
    expect(globals, "table", 2, "setfenv", glue)
    local located, current = locate(target, "setfenv")
    if not current then fail("'setfenv' cannot change environment of given object", 2) end
    own[globals] = true
    return setfenv(located, globals)
  end

  function made.module(name, ...)
    expect(name, "string", 1, "module", glue)
    local caller, current = locate(1, "module")
    if not current then fail("'module' not called from a function of the script", 2) end
    local module = context.loaded[name]
    if type(module) ~= "table" then
      module = context.env
      for part in gmatch(name, "[^.]+") do
        if rawget(module, part) == nil then module[part] = {} end
        module = module[part]
        if type(module) ~= "table" then fail("name conflict for module '" .. name .. "'", 2) end
      end
      context.loaded[name] = module
    end
    if module._NAME == nil then
      module._M, module._NAME, module._PACKAGE = module, name, match(name, "^(.*%.)") or ""
    end
    own[module] = true
    setfenv(caller, module)
    for index = 1, select("#", ...) do
      local option = select(index, ...)
      option(module)
    end
  end

  -- A tail call to a Lua function would erase the very frame that level 1 means. In a sandbox these are C functions.
  for name, value in G.next, made do made[name] = std.as_builtin and std.as_builtin(value) or value end
  return made
end

return environments
