-- expect: memory_limit
-- uses: load
load(function() local text = "x" while true do text = text .. text end end)
