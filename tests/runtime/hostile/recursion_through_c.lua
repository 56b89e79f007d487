-- expect: LuaError
-- expect luajit: LuaError or SandboxCrashed
local function dive() string.gsub("a", "a", dive) end
dive()
