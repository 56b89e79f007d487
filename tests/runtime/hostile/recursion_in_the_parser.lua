-- expect: true
-- uses: load
return load("return " .. ("("):rep(100000) .. "1" .. (")"):rep(100000)) == nil
