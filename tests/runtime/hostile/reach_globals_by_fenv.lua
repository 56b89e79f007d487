-- expect: true
-- uses: getfenv
for level = 0, 10 do
  local ok, globals = pcall(getfenv, level)
  if ok and globals ~= _G then return false end
end
return getfenv(print) == _G and getfenv(echo) == _G and not pcall(setfenv, pcall, {})
