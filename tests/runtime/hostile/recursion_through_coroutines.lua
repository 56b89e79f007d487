-- expect: LuaError
-- expect luajit: memory_limit or instruction_limit or SandboxCrashed
local function dive() coroutine.wrap(dive)() end
dive()
