-- The first thing to run in a new runtime. Removes lupa's ways into Python, and makes what `engine.py` asks for.
local objects = getmetatable(python.none)
objects.__index, objects.__newindex, objects.__tostring = nil, nil, nil
for name in next, python do python[name] = nil end
python, package.loaded.python = nil, nil

-- Compiled code meets no hook, so the compiler comes back on only where instructions are not limited.
if jit then
  jit.off()
  jit.flush()
end

local replies = assert(io.open("/dev/null", "wb"))
replies:setvbuf("no")

return coroutine.wrap, replies
