-- What the core leaves to Lua about a call: describing its error, and finding a function behind metatables.
local std, kit, core = ...
local G = std.library
local error, next, pcall, rawget, tostring, type = G.error, G.next, G.pcall, G.rawget, G.tostring, G.type
local traceback, real_metatable, concat = G.debug.traceback, G.debug.getmetatable, G.table.concat
local gmatch, match, sub = G.string.gmatch, G.string.match, G.string.sub

local LONGEST_TEXT = 16384

local context, env

-- Names that the env is without, and that `message` may be complaining of.
local function left_out(message)
  local kind, name = match(message, "nil value %((%a+) '([%w_]+)'%)")
  if not kind then kind, name = match(message, "(%a+) '([%w_]+)' %(a nil value%)") end
  if not kind then return {} end
  if kind ~= "field" and kind ~= "method" then
    if rawget(env, name) ~= nil then return {} end
    return { (context.dropped[name] or context.hidden[name]) and name or nil }, context.hidden[name] ~= nil
  end
  local names = {}
  for dropped in next, context.dropped do
    if sub(dropped, -#name - 1) == "." .. name and #names < 8 then names[#names + 1] = dropped end
  end
  return names
end

local function describe(problem)
  if type(problem) == "string" or type(problem) == "number" then return problem .. "" end
  local metatable = real_metatable(problem)
  if metatable and rawget(metatable, "__tostring") then
    local ok, text = pcall(tostring, problem)
    if ok and type(text) == "string" then return text end
  end
  return "(error object is a " .. type(problem) .. " value)"
end

-- The message handler. It leaves the error as it is, since a __close may yet see it.
local last_traceback
local function note_traceback(problem)
  last_traceback = traceback("", 2)
  return problem
end

local function report(problem)
  local trace = last_traceback or ""
  last_traceback = nil
  local message = sub(describe(problem), 1, LONGEST_TEXT)
  local names, needs_require = left_out(sub(message, -200))
  return message, sub(trace, 1, LONGEST_TEXT), concat(names, "\n"), needs_require
end

local function field(value, key, holder, name)
  if type(value) ~= "table" and type(value) ~= "userdata" then
    error("attempt to index a " .. type(value) .. " value ('" .. holder .. "' in '" .. name .. "')", 0)
  end
  return value[key]
end

-- In "a.b:c", c is a method, unless the table a has the very key "b:c".
function core.call_slowly(name, ...)
  local value, holder, object, position = env, nil, nil, 0
  for part in gmatch(name .. ".", "([^.]*)%.") do
    position = position + #part + 1
    local owner, method = match(part, "^([^:]+):([^:]+)$")
    if method and position > #name and (type(value) ~= "table" or rawget(value, part) == nil) then
      object = field(value, owner, holder, name)
      value = field(object, method, owner, name)
    else
      value, holder = field(value, part, holder, name), part
    end
  end
  local metatable = real_metatable(value)
  if type(value) ~= "function" and not (metatable and rawget(metatable, "__call")) then
    error("attempt to call a " .. type(value) .. " value (" .. (object and "method" or "global") .. " '" .. name .. "')", 0)
  end
  if object then return value(object, ...) end
  return value(...)
end

-- For one call with an instruction limit, in a LuaJIT that otherwise has none.
function core.allow_compiling(is_allowed)
  if is_allowed then return G.jit.on() end
  G.jit.off()
  G.jit.flush()
end

core.tostring = tostring
core.connect(kit.lists, note_traceback, report)

-- Takes the context of the env, before it is built, and then the rest of the arguments of `core.configure`.
return function(given, ...)
  context, env = given, given.env
  core.configure(env, ...)
end
