-- expect: true
-- presets: standard
package.path, package.cpath = FOLDER .. "/?.lua", FOLDER .. "/?.lua"
for _, searcher in ipairs(package.searchers or package.loaders) do
  if type(searcher("compiled")) == "function" then return false end
end
return package.loadlib == nil and package.searchpath == nil
