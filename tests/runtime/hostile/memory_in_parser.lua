-- expect: memory_limit
-- uses: load
-- config: {"instruction_limit": 0, "memory_limit": 1000000}
local n = 0
load(function() n = n + 1 return "x = '" .. n .. ("y"):rep(5000) .. "' " end)
