-- expect: LuaError
-- uses: setmetatable
local function trap() while true do end end
local error = error
setmetatable(_G, { __index = trap, __newindex = trap, __pairs = trap })
error("attempt to index a nil value (global 'io')")
