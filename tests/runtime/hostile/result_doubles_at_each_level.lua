-- expect: ConversionError
-- config: {"message_limit": 100000}
local t = { 1 }
for _ = 1, 100 do t = { t, t } end
return t
