-- expect: memory_limit
xpcall(function() local text = "x" while true do text = text .. text end end, function() return "fine" end)
