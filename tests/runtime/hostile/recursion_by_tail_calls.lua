-- expect: instruction_limit
local function dive() return dive() end
dive()
