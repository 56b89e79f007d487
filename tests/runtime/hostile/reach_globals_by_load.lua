-- expect: true
-- uses: load
-- presets: restricted protected standard plugin minimal
return load("return _G")() == _G and load("return debug and debug.getregistry or python")() == nil
