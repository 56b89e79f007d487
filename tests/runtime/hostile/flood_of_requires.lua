-- expect: time_limit
-- uses: require
-- config: {"instruction_limit": 0, "time_limit": 0.15}
while true do pcall(require, "missing") end
