-- expect: memory_limit
-- uses: collectgarbage
-- config: {"instruction_limit": 0, "memory_limit": 1000000}
collectgarbage("stop")
local all = {}
while true do all[#all + 1] = {} end
