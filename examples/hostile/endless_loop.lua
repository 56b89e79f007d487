-- Spins, and catches whatever tries to stop it.
while true do pcall(function() while true do end end) end
