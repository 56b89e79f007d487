-- expect: true
-- uses: load
-- presets: restricted protected standard plugin minimal
return load("#!\n" .. BYTECODE) == nil and load("\239\187\191" .. BYTECODE) == nil
