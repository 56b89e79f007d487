-- expect: LuaError
while true do output("0123456789") end
