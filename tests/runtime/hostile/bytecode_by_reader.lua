-- expect: true
-- uses: load
-- presets: restricted protected plugin minimal
local at = 0
return load(function() at = at + 1 return BYTECODE:sub(at, at) end) == nil
