-- expect: LuaError
-- uses: setmetatable
-- expect 5.4: LuaError or memory_limit
local t = setmetatable({}, { __index = function(t, k) return t[k] + 1 end })
return t.x
