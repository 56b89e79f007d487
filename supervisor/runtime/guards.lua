-- Replaces the standard functions through which a script could get round a limit. This runs before the library is
-- copied, so no env holds the originals.
--   * Whatever catches errors passes a failed allocation on, by ending the process.
--   * Whatever runs a coroutine arms its hook.
--   * A finalizer, which no hook sees, is run on a coroutine.
--   * LuaJIT's compiler, whose code meets no hook, stays off while instructions are limited.
local meter, python = ...
local error, rawget, rawset, select, tonumber, type = error, rawget, rawset, select, tonumber, type
local pcall, xpcall, setmetatable, unpack = pcall, xpcall, setmetatable, unpack
local create, resume, close, status = coroutine.create, coroutine.resume, coroutine.close, coroutine.status
local getinfo, getlocal, real_metatable = debug.getinfo, debug.getlocal, debug.getmetatable
local find, sub = string.find, string.sub

local NO_MEMORY, NO_BUFFER = "not enough memory", "not enough memory for buffer allocation"
local guards = { xpcall = xpcall }

local function check_memory(problem)
  if problem == NO_MEMORY or type(problem) == "string" and sub(problem, -#NO_BUFFER) == NO_BUFFER then
    meter.exceeded("memory_limit")
  end
end
guards.check_memory = check_memory

local jit_handlers = 0  -- running now. In one, LuaJIT reports a failed allocation as an error in error handling.

-- For an error that is caught on the thread that raised it.
local function inspect(problem)
  if type(problem) ~= "string" then return end
  check_memory(jit_handlers > 0 and problem == "error in error handling" and NO_MEMORY or problem)
  if find(problem, "stack overflow", 1, true) or problem == "error in error handling" then
    meter.charge_missed_period()
  end
end

local function checked(ok, ...)
  if not ok then inspect((...)) end
  return ok, ...
end

-- For message handlers. While a failed allocation unwinds the stack, a __close that raises would replace its error.
-- The first error then lies in the last slot of the frame of the xpcall that is closing.
local function watch(problem)
  inspect(problem)
  if not close then return problem end
  for level = 2, 40 do
    local frame = getinfo(level, "f")
    if not frame then break end
    if frame.func == xpcall then
      local low, high = 3, 4
      while getlocal(level, high) do low, high = high, high * 2 end
      while high - low > 1 do
        local middle = (low + high) / 2
        if getlocal(level, middle) then low = middle else high = middle end
      end
      if select(2, getlocal(level, low)) == NO_MEMORY then meter.exceeded("memory_limit") end
      break
    end
  end
  return problem
end
guards.watch = watch

function _G.pcall(...)
  return checked(pcall(...))
end

if close then
  function _G.pcall(body, ...)
    return checked(xpcall(body, watch, ...))
  end
end

local function handled(handler, problem)
  return handler(watch(problem))
end

if jit then
  function handled(handler, problem)
    watch(problem)
    jit_handlers = jit_handlers + 1
    local ok, result = pcall(handler, problem)
    jit_handlers = jit_handlers - 1
    if ok then return result end
    check_memory(result == "error in error handling" and NO_MEMORY or result)
    error(result, 0)
  end
end

function _G.xpcall(body, handler, ...)
  if type(handler) ~= "function" then
    error("bad argument #2 to 'xpcall' (function expected, got " .. type(handler) .. ")", 2)
  end
  return checked(xpcall(body, function(problem) return handled(handler, problem) end, ...))
end

for _, name in next, { "load", "loadstring" } do
  local compile = _G[name]
  _G[name] = compile and function(...)
    local compiled, problem = compile(...)
    if compiled then return compiled end
    inspect(problem)
    return nil, problem
  end
end

-- Coroutines
local armed_in, arm = meter.armed_in, meter.arm

local function check_and_arm(thread, name)
  if type(thread) ~= "thread" then error("bad argument #1 to '" .. name .. "' (coroutine expected)", 3) end
  arm(thread)
end

local function resumed(outer, ok, ...)
  meter.thread = outer
  if not ok then check_memory((...)) end
  return ok, ...
end

local function guarded_resume(thread, ...)
  if armed_in[thread] ~= meter.call then check_and_arm(thread, "resume") end
  local outer = meter.thread
  meter.thread = thread
  return resumed(outer, resume(thread, ...))
end
coroutine.resume = guarded_resume

local function guarded_close(...)
  local thread = ...
  if thread ~= nil and armed_in[thread] ~= meter.call then check_and_arm(thread, "close") end
  return resumed(meter.thread, close(...))
end
coroutine.close = close and guarded_close

local function unwrapped(thread, outer, ok, ...)
  meter.thread = outer
  if ok then return ... end
  local problem = ...
  check_memory(problem)
  if close and status(thread) == "dead" then
    local closed, replacement = guarded_close(thread)
    if not closed then problem = replacement end
  end
  error(problem, 2)
end

function coroutine.wrap(body)
  if type(body) ~= "function" then error("bad argument #1 to 'wrap' (function expected, got " .. type(body) .. ")", 2) end
  local thread = create(body)
  return function(...)
    if armed_in[thread] ~= meter.call then arm(thread) end
    local outer = meter.thread
    meter.thread = thread
    return unwrapped(thread, outer, resume(thread, ...))
  end
end

-- Finalizers. The engine is never shown a script's __gc; a stand-in that dies with the object calls it instead.
if meter.version >= 5.2 then
  local stand_ins, stand_in_metatable = setmetatable({}, { __mode = "k" }), {}

  stand_in_metatable.__gc = meter.finalizer(function(stand_in)
    if not meter.used or python.is_lifted() then  -- not the script's time: wait for a later cycle
      return setmetatable(stand_in, stand_in_metatable)
    end
    local object = stand_in[1]
    stand_ins[object] = nil
    local metatable = real_metatable(object)
    local finalize = metatable and rawget(metatable, "__gc")
    if type(finalize) == "function" then guarded_resume(create(finalize), object) end
  end, check_memory)

  local function setting_with(set)
    return function(...)
      local object, metatable = ...
      if type(metatable) ~= "table" or type(object) ~= "table" then return set(...) end
      local finalize = rawget(metatable, "__gc")
      if finalize == nil then return set(object, metatable) end
      set(object, nil)  -- raises now, if it is going to
      stand_ins[object] = stand_ins[object] or setmetatable({ object }, stand_in_metatable)
      rawset(metatable, "__gc", nil)
      set(object, metatable)
      rawset(metatable, "__gc", finalize)
      return object
    end
  end
  _G.setmetatable, debug.setmetatable = setting_with(setmetatable), setting_with(debug.setmetatable)
end

if jit then
  local on = jit.on
  function jit.on(...)
    if not meter.limit then return on(...) end
  end
end

-- 5.1 overflows an int in unpack, and then its stack.
if meter.version == 5.1 then
  function _G.unpack(list, first, last)
    if first == nil and last == nil then return unpack(list) end
    local from, to = tonumber(first or 1), tonumber(last or type(list) == "table" and #list)
    if from and to and not (from > -2 ^ 30 and from < 2 ^ 30 and to > -2 ^ 30 and to < 2 ^ 30) then
      if to < from then return end
      error("too many results to unpack", 2)
    end
    return unpack(list, first, last)
  end
end

return guards
