-- expect: instruction_limit
pcall(string.gsub, "a", "a", function() while true do end end)
