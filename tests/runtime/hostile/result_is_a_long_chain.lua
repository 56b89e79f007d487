-- expect: ConversionError
local t
for _ = 1, 50000 do t = { t } end
return t
