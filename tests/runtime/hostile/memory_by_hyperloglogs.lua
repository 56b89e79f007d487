-- expect: memory_limit
-- presets: standard
local all, new = {}, require("hyperloglog").new
while true do all[#all + 1] = select(2, pcall(new)) end
