-- expect: true
-- presets: standard plugin
-- Each method and metamethod gets each kind of value as itself, and then its copy of the metatable is emptied.
local values = { require("circular_buffer").new(2, 1, 1), require("hyperloglog").new(), require("json").null, {}, "x", 1 }
for index = 1, 2 do
  local metatable = getmetatable(values[index])
  for _, holder in ipairs({ metatable.__index, metatable }) do
    for name, method in pairs(holder) do
      for _, first in ipairs(values) do
        for _, second in ipairs(values) do pcall(method, first, second, 1, 1) end
      end
      if getfenv and type(method) == "function" and (getfenv(method) ~= _G or pcall(setfenv, method, {})) then return false end
      holder[name] = nil
    end
  end
end
values[1]:add(9e9, 1, 2)
values[2]:clear()
return getmetatable(values[3]) == nil and values[1]:get(9e9, 1) == 2 and values[2]:count() == 0
