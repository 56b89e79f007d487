-- expect: LuaError
-- uses: load
load("error(1 .. nil)", "=\27[2J")()
