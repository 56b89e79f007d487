-- expect: time_limit
-- config: {"instruction_limit": 0, "time_limit": 0.15}
while true do echo(1) end
