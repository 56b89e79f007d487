-- expect: LuaError
-- uses: setmetatable
local t = {}
setmetatable(t, { __index = t })
return t.x
