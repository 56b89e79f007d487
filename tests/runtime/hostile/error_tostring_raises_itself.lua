-- expect: LuaError
-- uses: setmetatable
error(setmetatable({}, { __tostring = function(self) error(self) end }))
