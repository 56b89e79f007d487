-- expect: time_limit
-- uses: debug and debug.sethook
-- config: {"time_limit": 0.15}
debug.sethook()
while true do end
