-- expect: memory_limit
-- uses: table.concat
local parts, text = {}, ("x"):rep(100000)
for i = 1, 1000 do parts[i] = text end
pcall(table.concat, parts)
