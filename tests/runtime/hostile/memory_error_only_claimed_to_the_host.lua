-- expect: LuaError
error("not enough memory", 0)
