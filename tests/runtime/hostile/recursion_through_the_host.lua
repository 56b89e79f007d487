-- expect: LuaError
function dive() call_back('dive') end
dive()
