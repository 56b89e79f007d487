-- expect: true
-- uses: loadstring
-- presets: restricted protected standard plugin minimal
return loadstring(BYTECODE) == nil
