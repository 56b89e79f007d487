-- Doubles a string for ever, ignoring failures.
local text = "x"
while true do pcall(function() text = text .. text end) end
