-- expect: memory_limit
-- config: {"instruction_limit": 0, "memory_limit": 100000}
local all = {}
while true do all[#all + 1] = echo({ #all, 'text' .. #all }) end
