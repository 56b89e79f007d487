-- expect: memory_limit
pcall(coroutine.wrap(function() local text = "x" while true do text = text .. text end end))
