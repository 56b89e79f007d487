-- expect: true
-- uses: load
-- presets: restricted protected standard plugin minimal
local at = 0
return load(function() at = at + 1 return BYTECODE:sub(at, at) end) == nil
