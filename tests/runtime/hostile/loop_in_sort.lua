-- expect: instruction_limit
pcall(table.sort, { 1, 2, 3 }, function() while true do end end)
