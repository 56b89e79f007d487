-- expect: instruction_limit
-- uses: setmetatable
error(setmetatable({}, { __tostring = function() while true do end end }))
