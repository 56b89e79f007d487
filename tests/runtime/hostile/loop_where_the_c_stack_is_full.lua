-- expect: instruction_limit
-- The hook itself cannot be called at the deepest level, and that error can be caught.
local function dive()
  if not pcall(dive) then
    while true do pcall(function() for _ = 1, 1e9 do end end) end
  end
end
dive()
