-- expect: true
-- presets: restricted protected standard plugin minimal
return ("").dump == nil
