-- expect: true
local next, type, pcall, output, echo, env = next, type, pcall, output, echo, _G
local function trap() while true do end end
for name, value in next, env do
  for key in next, type(value) == "table" and value ~= env and name ~= "package" and value or {} do value[key] = trap end
  env[name] = trap
end
output(1.5, 'a')
return echo({ a = { 1 } }).a[1] == 1 and not pcall(output, {})
