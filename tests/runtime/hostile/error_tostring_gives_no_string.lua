-- expect: LuaError
-- uses: setmetatable
error(setmetatable({}, { __tostring = function(self) return self end }))
