-- expect: memory_limit
-- config: {"instruction_limit": 0, "memory_limit": 1000000}
local chain
while true do pcall(function() while true do chain = { chain } end end) end
