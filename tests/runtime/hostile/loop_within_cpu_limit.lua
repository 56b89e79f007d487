-- expect: cpu_limit
-- config: {"instruction_limit": 0, "cpu_limit": 0.05}
while true do end
