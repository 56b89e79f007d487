-- expect: LuaError
local text = "x"
for _ = 1, 20 do text = text .. text end
error(text, 0)
