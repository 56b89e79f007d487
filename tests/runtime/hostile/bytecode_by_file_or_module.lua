-- expect: true
-- uses: loadfile
-- presets: restricted protected standard plugin minimal
return loadfile(FOLDER .. "/compiled.lua") == nil
  and not pcall(dofile, FOLDER .. "/compiled.lua")
  and not pcall(require, "compiled")
