-- expect: ConversionError
local t, text = {}, "x"
for _ = 1, 20 do text = text .. text end
for i = 1, 100000 do t[i] = text end
return t
