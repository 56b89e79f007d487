-- expect: true
-- presets: standard plugin
local file = assert(require("io").open(FOLDER .. "/compiled.lua"))
local metatable = getmetatable(file)
for _, holder in ipairs({ file, metatable, metatable.__index }) do
  if holder.__gc or holder.__close then return false end
end
metatable.__gc, metatable.__index.read = function() while true do end end, nil
return file.__index == nil and #file:read(1) == 1
