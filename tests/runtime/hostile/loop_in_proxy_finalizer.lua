-- expect: time_limit
-- uses: newproxy
-- config: {"time_limit": 0.15}
getmetatable(newproxy(true)).__gc = function() while true do end end
collectgarbage()
