-- expect: LuaError
-- engines: 5.1 5.3 5.4 5.5 luajit
return (unpack or table.unpack)({}, 0, 2 ^ 31 - 1)
