-- expect: instruction_limit
-- engines: 5.5
-- presets: restricted
-- config: {"memory_limit": "64MiB", "instruction_limit": 100000}
-- A failed request for stack takes it straight to the size that an overflow gives it.
local turns = 0
local function spin()
  local _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _
  while true do turns = turns + 1 end
end
local function at_the_brim(...) while turns < 100000 do pcall(spin) end end
xpcall(function() table.unpack({}, 1, 1e7) end, function() at_the_brim(table.unpack({}, 1, 1000110)) end)
