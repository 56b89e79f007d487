-- expect: memory_limit
local text = "xxxxxxxx"
while true do pcall(function() text = text:gsub(".+", "%0%0%0%0") end) end
