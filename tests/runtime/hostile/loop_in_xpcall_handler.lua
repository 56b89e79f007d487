-- expect: instruction_limit
while true do xpcall(function() error() end, function() while true do end end) end
