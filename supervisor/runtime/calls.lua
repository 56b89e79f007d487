-- Runs the script's code for the host: one call, or a batch of them, each on a fresh budget.
-- A call answers with a count and a value: 0 or 1 and the result, more and a table of the results, or -1 and a report.
-- The meter's readings follow.
local std, kit, meter, guards, python, replies = ...
local G = std.library
local error, next, rawget, select, tostring, type = G.error, G.next, G.rawget, G.select, G.tostring, G.type
local pcall, xpcall, unpack = G.pcall, guards.xpcall, G.table.unpack or G.unpack
local sethook, traceback, real_metatable = G.debug.sethook, G.debug.traceback, G.debug.getmetatable
local char, gmatch, match, pack, sub = G.string.char, G.string.gmatch, G.string.match, G.string.pack, G.string.sub
local number_type, time, write = G.math.type, G.os.time, replies.write
local compile, tick, forget_hooks, readings = kit.parts.compile, meter.tick, meter.forget_hooks, meter.readings

local FIRST_PERIOD = 100
local OWN_INSTRUCTIONS = 40  -- what getting into and out of a call takes; the script does not pay for it
local LONGEST_TEXT = 16384

local calls = {}
local context, env, first_period

function calls.prepare(given, limit)
  context, env = given, given.env
  if limit > 0 then
    meter.limit, first_period = limit, limit < FIRST_PERIOD and limit or FIRST_PERIOD
  elseif G.jit then
    G.jit.on()
  end
end

-- Errors

local syntax_error  -- set just before the text of one is raised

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
  guards.watch(problem)
  last_traceback = traceback("", 2)
  return problem
end

local function report(problem)
  guards.check_memory(problem)
  local trace, is_syntax = last_traceback or "", syntax_error ~= nil and syntax_error == problem
  last_traceback, syntax_error = nil, nil
  local message = sub(describe(problem), 1, LONGEST_TEXT)
  local names, needs_require = left_out(sub(message, -200))
  return { is_syntax, message, problem, sub(trace, 1, LONGEST_TEXT), names, needs_require or false }
end

-- What can be run

-- A function that calls the global at the dotted `name`, whatever it is at the time.
function calls.global(name)
  local parts = {}
  for part in gmatch(name .. ".", "([^.]*)%.") do parts[#parts + 1] = part end
  local function find_slowly()
    local value = env
    for index = 1, #parts do
      if type(value) ~= "table" and type(value) ~= "userdata" then
        error("attempt to index a " .. type(value) .. " value ('" .. parts[index - 1] .. "' in '" .. name .. "')", 0)
      end
      value = value[parts[index]]
    end
    local metatable = real_metatable(value)
    if type(value) == "function" or metatable and rawget(metatable, "__call") then return value end
    error("attempt to call a " .. type(value) .. " value (global '" .. name .. "')", 0)
  end
  if #parts > 1 then return function(...) return find_slowly()(...) end end
  return function(...)
    local callee = env[name]
    if type(callee) ~= "function" then callee = find_slowly() end
    return callee(...)
  end
end

function calls.chunk(source, name, ...)
  local compiled, problem = compile(source, name, "t", env)
  if not compiled then
    syntax_error = problem
    error(problem, 0)
  end
  source = nil
  return compiled(...)
end

-- Arguments come in a table if pushing them could allocate.
function calls.spread(target, args, count)
  return target(unpack(args, 1, count))
end

-- Running

local protected = xpcall
if meter.version == 5.1 and not G.jit then  -- whose xpcall passes no arguments
  local waiting, argument
  local function call_with_one()
    local target, value = waiting, argument
    waiting, argument = nil, nil
    return target(value)
  end
  function protected(target, handler, ...)
    local count = select("#", ...)
    if count == 1 then
      waiting, argument = target, ...
      return xpcall(call_with_one, handler)
    end
    local args = { ... }
    return xpcall(function() return target(unpack(args, 1, count)) end, handler)
  end
end

local function outcome(ok, ...)
  if not ok then return -1, report((...)) end
  local count = select("#", ...)
  if count > 1 then return count, { ... } end
  return count, (...)
end

local function finish(ok, ...)
  local count, value = 1, ...
  if not ok or select("#", ...) ~= 1 then count, value = outcome(ok, ...) end
  meter.latest, meter.used = meter.used, false
  return count, value, readings()
end

local function run(target, ...)
  meter.call = meter.call + 1
  if first_period then
    if forget_hooks then forget_hooks() end
    sethook(tick, "", first_period + OWN_INSTRUCTIONS)
  end
  meter.used = first_period or 0
  return finish(protected(target, note_traceback, ...))
end
calls.run = run

-- From inside a host function: on the budget of the call that is already running.
function calls.run_nested(target, ...)
  local count, value = outcome(protected(target, note_traceback, ...))
  return count, value, readings()
end

-- An integer, the commonest result, is sent from here, ahead of the way back through Python; ipc.py has the frames.

local function answer(ok, ...)
  local value = ...
  if not ok or meter.has_output or select("#", ...) ~= 1 or number_type(value) ~= "integer" then
    return finish(ok, ...)
  end
  meter.latest, meter.used = meter.used, false
  write(replies, pack(">I4Bi8dddd", 41, 0xc1, value, readings()))
end

-- Like `run`, but returns nothing if it has answered the host itself.
calls.run_and_answer = not pack and run or function(target, ...)
  if first_period then sethook(tick, "", first_period + OWN_INSTRUCTIONS) end
  meter.call, meter.used, meter.has_output = meter.call + 1, first_period or 0, false
  return answer(xpcall(target, note_traceback, ...))
end

local function integer_frame(value)
  if pack then return number_type(value) == "integer" and pack(">I4Bi8", 9, 0xd3, value) end
  if type(value) ~= "number" or value % 1 ~= 0 or not (value >= 0 and value < 2 ^ 32) then return false end
  local low = value % 65536
  local high = (value - low) / 65536
  local second, fourth = high % 256, low % 256
  return char(0, 0, 0, 9, 0xd3, 0, 0, 0, 0, (high - second) / 256, second, (low - fourth) / 256, fourth)
end

local function deliver(ok, ...)
  local used = meter.used
  local frame = ok and select("#", ...) == 1 and integer_frame((...))
  if not frame then
    local count, value = finish(ok, ...)
    return python.deliver(count, value)
  end
  meter.latest, meter.used = used, false
  if used > meter.most then meter.most = used end
  write(replies, frame)
  return true
end

-- Each result is written before the next item starts, so however the process ends, the host knows where it was.
-- Stops early once a second or two has gone by, or when Python says so.
function calls.batch(target, items, total, is_nested)
  local stop_after = time() + 1
  for index = 1, total do
    local item, go_on = items[index], nil
    items[index] = false
    if is_nested then
      go_on = python.deliver(outcome(protected(target, note_traceback, item)))
    else
      if forget_hooks then forget_hooks() end
      if first_period then sethook(tick, "", first_period + OWN_INSTRUCTIONS) end
      meter.call, meter.used = meter.call + 1, first_period or 0
      go_on = deliver(protected(target, note_traceback, item))
    end
    if not go_on or (index % 8 == 1 or meter.latest > FIRST_PERIOD) and time() > stop_after then break end
  end
end

return calls
