-- expect: true
-- uses: load
-- presets: restricted protected standard plugin minimal
return load(BYTECODE) == nil and load(BYTECODE, "c", "b") == nil and load(BYTECODE, "c", "bt") == nil
