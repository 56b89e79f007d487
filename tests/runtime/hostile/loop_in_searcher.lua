-- expect: instruction_limit
-- presets: standard
table.insert(package.searchers or package.loaders, 1, function() while true do end end)
pcall(require, "anything")
