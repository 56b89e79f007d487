-- expect: time_limit
-- config: {"log_level": 7, "log_limit": 100, "instruction_limit": 0, "time_limit": 0.15}
while true do print("") end
