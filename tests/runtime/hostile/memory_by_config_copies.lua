-- expect: memory_limit
-- config: {"memory_limit": 100000, "big": [1, 2, 3, 4, 5, 6, 7, 8]}
local all = {}
while true do all[#all + 1] = read_config('big') end
