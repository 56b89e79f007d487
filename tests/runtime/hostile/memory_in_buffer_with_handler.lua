-- expect: memory_limit
-- uses: string.rep
xpcall(function() string.rep("x", 1e8) end, function() return "fine" end)
