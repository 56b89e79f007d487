-- expect: true
-- uses: module
-- presets: restricted protected standard plugin minimal
local G = _G
module("debug")
return G.debug.getinfo == nil and G.require("_G") == G
