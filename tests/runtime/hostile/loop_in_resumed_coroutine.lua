-- expect: instruction_limit
local step = coroutine.wrap(function() while true do for _ = 1, 500 do end coroutine.yield() end end)
for _ = 1, 3000 do step() end
