-- expect: true
-- presets: restricted protected standard plugin minimal
for _, get in pairs({ getmetatable, debug and debug.getmetatable }) do
  local ok, metatable = pcall(get, "")
  if ok then
    metatable.__index.upper, metatable.__index.dump = nil, print
    metatable.__index, metatable.__call, metatable.__add = {}, print, print
  end
end
return ("a"):upper() == "A" and ("").dump == nil and not pcall("") and "1" + 1 == 2
