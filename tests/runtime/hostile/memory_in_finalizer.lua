-- expect: memory_limit
-- uses: setmetatable
-- engines: 5.2 5.3 5.4 5.5
setmetatable({}, { __gc = function() local text = "x" while true do text = text .. text end end })
for _ = 1, 500 do local _ = ("x"):rep(100000) end
