-- expect: instruction_limit
-- engines: 5.2 5.3 5.4 5.5 luajit
-- presets: minimal
-- config: {"memory_limit": "256MiB", "instruction_limit": 500000}
-- On a full stack the engine raises an error instead of calling the hook, and starts a new period.
local unpack, has_spun = unpack or table.unpack, false
local function spin()
  local _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _
  has_spun = true
  while true do end
end
local function at_the_brim(...)
  has_spun = false
  pcall(spin)
  while has_spun do pcall(spin) end
end
local function fits(...) return true end
local function dive(size, ...)
  if pcall(function() fits(unpack({}, 1, size + 100)) end) then
    dive(size, unpack({}, 1, size))
  elseif size > 1 then
    dive((size - size % 2) / 2)
  end
  for padding = 120, 0, -1 do pcall(function() at_the_brim(unpack({}, 1, padding)) end) end
end
dive(7000)
