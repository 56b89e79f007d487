-- expect: memory_limit
-- uses: setmetatable
-- engines: 5.4 5.5
-- No instruction runs between the refusal and the return to the host.
return pcall(function()
  local _ <close> = setmetatable({}, { __close = error })
  string.rep("x", 1e8)
end)
