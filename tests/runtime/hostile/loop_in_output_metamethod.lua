-- expect: instruction_limit
-- uses: setmetatable
output(setmetatable({}, { __output = function() while true do end end }))
