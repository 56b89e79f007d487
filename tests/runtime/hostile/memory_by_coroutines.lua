-- expect: memory_limit
-- config: {"instruction_limit": 0, "memory_limit": 1000000}
local all = {}
while true do all[#all + 1] = coroutine.create(function() end) end
