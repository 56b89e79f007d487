-- The first thing to run in a new runtime. Removes lupa's ways into Python, and returns what opens the core.
local path = ...
local objects = getmetatable(python.none)
objects.__index, objects.__newindex, objects.__tostring = nil, nil, nil
for name in next, python do python[name] = nil end
python, package.loaded.python = nil, nil

-- Compiled code meets no hook, so the compiler comes back on only where instructions are not limited.
if jit then
  jit.off()
  jit.flush()
end

-- A step of the collector is a whole cycle, so the garbage is gone as soon as the allocator asks for one.
if _VERSION == "Lua 5.5" then
  collectgarbage("incremental")
  collectgarbage("param", "stepmul", 10000)  -- not 0: its pause can come out as none at all
elseif _VERSION == "Lua 5.4" then
  collectgarbage("incremental", 200, 100, 40)
else
  collectgarbage("setstepmul", _VERSION == "Lua 5.1" and 0 or 1e6)
end

return assert(package.loadlib(path, "luaopen_core"))
