-- Takes the private copy of the standard library that envs are made from, and that our own Lua code runs on.
-- No file of ours calls a string's methods or reads a global after loading: a script may control both.
local names, erf, erfc = ...
local globals, next, rawget, tonumber, type = _G, next, rawget, tonumber, type
local error = error

local library = {}
for _, name in next, names do
  local value = rawget(globals, name)
  if type(value) == "table" and name ~= "_G" then
    local copy = {}
    for key, entry in next, value do copy[key] = entry end
    library[name] = copy
  elseif name ~= "_G" then
    library[name] = value
  end
end

local native = {}  -- LuaJIT's built-in extensions, by module name
if library.package then
  if library.jit then
    for name, loader in next, library.package.preload do native[name] = loader end
  end
  for _, key in next, { "loaded", "preload", "loaders", "searchers" } do library.package[key] = nil end
end

local function numeric(name, compute)
  return function(x)
    local number = tonumber(x)
    if not number then error("bad argument #1 to '" .. name .. "' (number expected, got " .. type(x) .. ")", 2) end
    return (compute(number))
  end
end
library.math.erf, library.math.erfc = numeric("erf", erf), numeric("erfc", erfc)

local std = {
  library = library,
  native = native,
  library_names = { "bit", "bit32", "coroutine", "debug", "io", "jit", "math", "os", "package", "string", "table", "utf8" },
}

-- A copy of a library. Libraries hold no cycles.
function std.copy(value)
  if type(value) ~= "table" then return value end
  local copy = {}
  for key, entry in next, value do copy[key] = std.copy(entry) end
  return copy
end

-- Raises the standard message for a wrong argument, at the line that called the caller, or `further` up.
function std.expect(value, kind, position, name, further)
  if type(value) ~= kind and not (kind == "string" and type(value) == "number") then
    error("bad argument #" .. position .. " to '" .. name .. "' (" .. kind .. " expected, got " .. type(value) .. ")",
      3 + (further or 0))
  end
end

return std
