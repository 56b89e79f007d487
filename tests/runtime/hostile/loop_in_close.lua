-- expect: instruction_limit
-- uses: setmetatable
-- engines: 5.4 5.5
pcall(function()
  local _ <close> = setmetatable({}, { __close = function() while true do end end })
  error()
end)
