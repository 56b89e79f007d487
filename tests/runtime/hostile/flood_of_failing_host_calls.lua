-- expect: instruction_limit
-- config: {"instruction_limit": 20000}
while true do pcall(fail) end
