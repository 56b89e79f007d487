-- expect: memory_limit
-- presets: standard
pcall(require("json").decode, "[" .. ("{},"):rep(600000) .. "1]")
