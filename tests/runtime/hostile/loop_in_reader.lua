-- expect: instruction_limit
-- uses: load
load(function() while true do end end)
