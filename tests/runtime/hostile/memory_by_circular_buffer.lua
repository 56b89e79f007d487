-- expect: memory_limit
-- expect luajit: memory_limit or true
-- presets: standard
local _, problem = pcall(require("circular_buffer").new, 2 ^ 31 - 1, 256, 1)
return problem:find("userdata length overflow") ~= nil
