-- expect: memory_limit
-- uses: setmetatable
-- engines: 5.4 5.5
local thread = coroutine.create(function()
  local _ <close> = setmetatable({}, { __close = function() error("something else") end })
  local _ <close> = setmetatable({}, { __close = function() string.rep("x", 1e8) end })
  coroutine.yield()
end)
coroutine.resume(thread)
coroutine.close(thread)
