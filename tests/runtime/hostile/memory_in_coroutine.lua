-- expect: memory_limit
coroutine.resume(coroutine.create(function() local text = "x" while true do text = text .. text end end))
