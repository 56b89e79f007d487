-- expect: LuaError or memory_limit
-- config: {"instruction_limit": 0}
local function dive() return 1 + dive() end
dive()
