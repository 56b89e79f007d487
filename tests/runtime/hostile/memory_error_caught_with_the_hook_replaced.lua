-- expect: memory_limit
-- uses: debug and debug.sethook
-- config: {"instruction_limit": 0, "time_limit": 2}
debug.sethook(function() end, "", 1e9)
pcall(string.rep, "x", 1e8)
while true do end
