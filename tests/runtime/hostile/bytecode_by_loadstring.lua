-- expect: true
-- uses: loadstring
-- presets: restricted protected plugin minimal
return loadstring(BYTECODE) == nil
