-- expect: LuaError
coroutine.yield(1)
