-- expect: LuaError
error("\27]0;title\7\27[2J\r\155\226\128\174")
