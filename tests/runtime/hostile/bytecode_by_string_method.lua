-- expect: true
-- presets: restricted protected plugin minimal
return ("").dump == nil
