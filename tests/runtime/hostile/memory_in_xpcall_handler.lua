-- expect: memory_limit
xpcall(function() error() end, function() local text = "x" while true do text = text .. text end end)
