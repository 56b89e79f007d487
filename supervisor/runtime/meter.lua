-- Counts instructions, and keeps the collector ahead of the memory limit.
--
-- Instructions are paid for ahead, a period at a time: a thread is charged when its hook is armed, and the hook
-- charges the next period or, if the budget is spent, ends the process. Nothing is ever raised, so nothing can be
-- caught. Periods start short and grow, so a short coroutine is charged little and a long loop is rarely interrupted.
local python = ...
local collectgarbage, newproxy, pcall, setmetatable = collectgarbage, newproxy, pcall, setmetatable
local gethook, sethook, wrap, yield = debug.gethook, debug.sethook, coroutine.wrap, coroutine.yield
local floor, exit = math.floor, os.exit
local version = jit and 5.1 or tonumber(string.match(_VERSION, "%d+%.%d+"))
local main_thread = coroutine.running()

-- KiB in use. The collector of 5.5 leaves out the strings that were built in a buffer, so there the allocator is asked.
local memory_used = python.memory_used
local count = version < 5.5 and collectgarbage or function() return memory_used(true) / 1024 end

local SHORTEST, USUAL, LONGEST = 16, 1000, 10000

local meter = {
  version = version,
  limit = false,  -- instructions in one call, if they are limited
  used = false,  -- charged to the running call; false between calls
  call = 0,  -- numbers the calls; a coroutine is armed once in each
  has_output = false,  -- whether this call may have changed the output buffer
  thread = false,  -- the running coroutine
  latest = 0,  -- charged to the latest call that ended
  most = 0,  -- and to the costliest
  peak = 0,  -- the most memory seen, in KiB
  cap = 0,  -- the allocator's limit, in bytes
}

function meter.readings()
  local latest, kib = meter.used or meter.latest, count("count") or meter.peak
  if latest > meter.most then meter.most = latest end
  if kib > meter.peak then meter.peak = kib end
  return latest, meter.most, kib, meter.peak
end

-- On a full stack even this may raise, so it changes nothing: the next hook or guard then tries again.
function meter.exceeded(limit)
  local is_memory = limit == "memory_limit"
  pcall(python.exceeded, is_memory)
  -- Only a full stack or heap gets here. The host knows these two statuses.
  exit(is_memory and 71 or 72)
end

local chore  -- something for the hook to do, because a finalizer may not

local function tick()
  if chore then chore() end
  local used, limit = meter.used, meter.limit
  if not limit then return sethook() end
  if not used then return end
  if used >= limit then meter.exceeded("instruction_limit") end
  local kib = count("count")
  if kib and kib > meter.peak then meter.peak = kib end
  local _, _, period = gethook()
  period = floor(period * 1.5)
  if period < SHORTEST then period = SHORTEST end
  if period > USUAL then
    period = used < USUAL * 100 and USUAL or used < LONGEST * 100 and floor(used / 100) or LONGEST
  end
  if period > limit - used then period = limit - used end
  meter.used = used + period
  sethook(tick, "", period)
end
meter.tick = tick

-- A hook does not fire on a stack that is full, so a script that catches an overflow pays for the period it may
-- have had for free.
function meter.charge_missed_period()
  if not (meter.used and meter.limit) then return end
  meter.used = meter.used + (meter.used > USUAL * 100 and LONGEST or USUAL)
  if meter.used > meter.limit then meter.exceeded("instruction_limit") end
end

-- The call in which each coroutine was last armed. LuaJIT has one hook and one count for all threads.
local armed_in, armed, needs_arming = setmetatable({}, { __mode = "k" }), 0, not jit
meter.armed_in = armed_in

-- If this charge is the one too many, the hook of the thread that resumes finds out.
function meter.arm(thread)
  armed_in[thread] = meter.call
  local used = meter.used
  if used and needs_arming and meter.limit then
    meter.used, armed = used + SHORTEST, armed + 1
    sethook(thread, tick, "", SHORTEST)
  end
end

-- 5.1 never forgets a coroutine that had a hook. Between calls its table of hooks can go, as all are armed anew.
if version == 5.1 and not jit then
  local registry, key = debug.getregistry(), nil
  sethook(tick, "", 1e6)
  sethook()
  for candidate in next, registry do
    if type(candidate) == "userdata" then key = candidate end
  end
  function meter.forget_hooks()
    if armed >= 256 then armed, registry[key] = 0, nil end
  end
end

-- The collector. It starts a cycle when the heap has grown to `pause` percent of what the last one left, and only
-- some allocations on some engines retry after a failure. So after each cycle the pause is set for the next to come
-- halfway to the cap at the latest.
local PAUSES = { 200, 152, 124, 112, version < 5.5 and 104 or nil, version < 5.4 and 102 or nil }
local pause = 200

local function pause_for(live)
  for index = 1, #PAUSES do
    if live * PAUSES[index] / 100 <= (live + meter.cap) / 2 then return PAUSES[index] end
  end
  return PAUSES[#PAUSES]
end

local function set_pause(percent)
  pause = percent
  if version >= 5.5 then collectgarbage("param", "pause", percent) else collectgarbage("setpause", percent) end
end

-- Fits the pause to the heap as it is now. A pause counts from the end of a cycle, so a shorter one needs a cycle.
function meter.tune()
  local kib = count("count")
  if not kib then return end
  chore = nil
  local wanted, former = pause_for(kib * 1024), pause
  if wanted ~= former then set_pause(wanted) end
  if wanted < former then collectgarbage() end
end

function meter.set_cap(cap)
  meter.cap, meter.peak = cap, 0
  meter.tune()
end

function meter.collect()
  collectgarbage()
  meter.tune()
end

local sentinel_metatable = {}

local function plant_sentinel(old)
  if newproxy then
    if old then newproxy(old) else getmetatable(newproxy(true)).__gc = sentinel_metatable.__gc end
  else
    setmetatable(old or {}, sentinel_metatable)
  end
end

local function retune(sentinel)
  plant_sentinel(sentinel)
  if python.is_lifted() then return end
  local live = memory_used(true)
  if live / 1024 > meter.peak then meter.peak = live / 1024 end
  local wanted = pause_for(live)
  if wanted < pause or pause_for(live * 1.1) > pause then
    if version < 5.4 then return set_pause(wanted) end
    chore = meter.tune  -- from 5.4 on, collectgarbage does nothing inside a finalizer
    sethook(meter.thread or main_thread, tick, "", 1)
  end
end

-- Makes a finalizer of `action`. It runs on a coroutine of its own, since instructions on the interrupted thread
-- would use up its period while its hook is off.
function meter.finalizer(action, on_error)
  return wrap(function(object)
    while true do
      local ok, problem = pcall(action, object)
      if not ok and on_error then on_error(problem) end
      object = nil
      object = yield()
    end
  end)
end

sentinel_metatable.__gc = meter.finalizer(retune)
plant_sentinel()

-- Except on 5.4, a step of the collector can fall far behind a large allocation. So make one step a whole cycle.
if version < 5.4 then collectgarbage("setstepmul", version == 5.1 and 0 or 1e6) end
if version >= 5.5 then
  collectgarbage("incremental")
  collectgarbage("param", "stepmul", 10000)  -- not 0: its pause can come out as none at all
end
set_pause(200)

return meter
