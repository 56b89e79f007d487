-- expect: true
-- presets: standard
local waiting = coroutine.create(function() echo(1) coroutine.yield() end)
coroutine.resume(waiting)
local function holds_a_function(ok, info)
  for _, value in pairs(ok and info or {}) do
    if type(value) == "function" then return true end
  end
end
function look()
  for _, options in ipairs({ false, "f", "ff", "flnSu", "Lf", ">f", ">", "S\0f" }) do
    for _, target in ipairs({ -1, 0, 1, 2, 3, 4, 5, 6, 7, "2", 2 ^ 31, 2 ^ 32 - 1, 0 / 0, echo, require }) do
      if holds_a_function(pcall(debug.getinfo, target, options or nil)) then return false end
      if holds_a_function(pcall(debug.getinfo, waiting, target, options or nil)) then return false end
    end
  end
  return true
end
return call_back("look")
