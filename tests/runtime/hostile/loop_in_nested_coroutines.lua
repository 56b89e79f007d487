-- expect: instruction_limit
local function nest(depth)
  if depth == 0 then while true do end end
  pcall(coroutine.wrap(nest), depth - 1)
end
nest(50)
