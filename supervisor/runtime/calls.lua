-- What the core leaves to Lua about a call: describing its error, and finding a function behind metatables.
local std, kit, core = ...
local G = std.library
local error, next, pcall, rawget, tostring, type = G.error, G.next, G.pcall, G.rawget, G.tostring, G.type
local traceback, real_metatable, concat = G.debug.traceback, G.debug.getmetatable, G.table.concat
local gmatch, match, sub = G.string.gmatch, G.string.match, G.string.sub

local getinfo, getupvalue, status = G.debug.getinfo, G.debug.getupvalue, G.coroutine.status
local modules = kit.parts.modules

local LONGEST_TEXT, MOST_WRAPS = 16384, 20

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

-- An error that coroutine.wrap or require raises again has lost its frames, so they are kept, by the function that does.
local kept = G.setmetatable({}, { __mode = "k" })
local WRAP = "\n\t[supervisor]: wrap"  -- tells the host that the next frame's position was put before the message

local function is_about_the_dead(problem)
  return type(problem) == "string" and sub(problem, -28) == "cannot resume dead coroutine"
end

-- The frames from `level` on, each after a line end and a tab. A level of the running thread counts from the caller.
local function frames(thread, level, problem, depth)
  local info, outer, text
  if thread then
    info, outer, text = getinfo(thread, level, "f"), getinfo(thread, level + 1, "f"), traceback(thread, "", level)
  else
    info, outer, text = getinfo(level + 1, "f"), getinfo(level + 2, "f"), traceback("", level + 1)
  end
  local raiser, inner = info and info.func, nil
  if raiser == error and outer and outer.func == modules.load and kept[outer.func] then return kept[outer.func] end
  if G.jit and raiser and depth < MOST_WRAPS and not is_about_the_dead(problem) then
    local _, wrapped = getupvalue(raiser, 1)  -- LuaJIT's own wrap leaves the frames where they are
    inner = type(wrapped) == "thread" and status(wrapped) == "dead" and frames(wrapped, 0, problem, depth + 1)
  end
  inner, text = inner or raiser and kept[raiser], match(text, "\n\t.*") or ""
  return sub(inner and inner .. WRAP .. text or text, 1, LONGEST_TEXT)
end

function core.note_failure(thread)
  kept[getinfo(2, "f").func] = thread and frames(thread, 0, nil, 0)
end

function std.note_loading(problem)
  kept[modules.load] = frames(nil, 2, problem, 0)
  return problem
end

-- The message handler. It leaves the error as it is, since a __close may yet see it.
local last_traceback
local function note_traceback(problem)
  last_traceback = frames(nil, 2, problem, 0)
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
