-- expect: memory_limit
local next, type, pcall, output, echo, env = next, type, pcall, output, echo, _G
local function trap() while true do end end
for name, value in next, env do
  for key in next, type(value) == "table" and value ~= env and name ~= "package" and value or {} do value[key] = trap end
  env[name] = trap
end
pcall(function() local text = "x" while true do text = text .. text end end)
