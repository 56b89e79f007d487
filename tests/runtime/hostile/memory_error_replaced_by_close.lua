-- expect: memory_limit
-- uses: setmetatable
-- engines: 5.4 5.5
pcall(function()
  local _ <close> = setmetatable({}, { __close = function() error("something else") end })
  string.rep("x", 1e8)
end)
