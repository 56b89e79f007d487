-- expect: memory_limit
-- uses: setmetatable
error(setmetatable({}, { __tostring = function() local text = "x" while true do text = text .. text end end }))
