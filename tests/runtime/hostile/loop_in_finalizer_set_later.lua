-- expect: instruction_limit
-- uses: setmetatable
-- engines: 5.2 5.3 5.4 5.5
local metatable = { __gc = true }
setmetatable({}, metatable)
metatable.__gc = function() while true do end end
for _ = 1, 500 do local _ = ("x"):rep(100000) end
