-- expect: true
-- uses: load
-- presets: restricted protected plugin minimal
return load("return _G")() == _G and load("return debug or python")() == nil
