-- expect: instruction_limit
-- Each ends before a hook with a long period would fire, and together they pass the limit.
for _ = 1, 4000 do coroutine.wrap(function() for _ = 1, 300 do end end)() end
