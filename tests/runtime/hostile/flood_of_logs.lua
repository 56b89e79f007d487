-- expect: instruction_limit
-- config: {"log_level": 7, "log_limit": 1000, "instruction_limit": 100000}
while true do print("0123456789") end
