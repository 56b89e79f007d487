-- expect: true
-- uses: debug and debug.getupvalue
-- config: {"instruction_limit": 0}
-- With debug a script finds the Python callables. They must lead nowhere.
local seen, found = {}, 0
local function visit(value)
  if type(value) == "userdata" and not io.type(value) and debug.getmetatable(value) and debug.getmetatable(value).__call then
    found = found + 1
    for _, name in ipairs({ "__class__", "__globals__", "__self__" }) do
      local ok, attribute = pcall(function() return value[name] end)
      assert(not ok or attribute == nil)
    end
  elseif (type(value) == "table" or type(value) == "function") and not seen[value] then
    seen[value] = true
    for _, inner in next, type(value) == "table" and value or {} do visit(inner) end
    for index = 1, type(value) == "function" and 60 or 0 do
      local _, upvalue = debug.getupvalue(value, index)
      visit(upvalue)
    end
  end
end
if not debug.getupvalue(echo, 1) then return false end
visit(echo)
return found > 0 and debug.getregistry()._LOADED.python == nil
