-- expect: true
-- presets: restricted protected plugin minimal
return not (getmetatable and pcall(getmetatable, ""))
