-- For `luasup bench --unconfined`: gives an in-process env stand-ins for what a sandbox adds, and runs the script.
local env, source, name = ...
local settings = env._settings
env._settings = nil

local function compile(text, chunk)
  if setfenv then return setfenv(assert(loadstring(text, chunk)), env) end
  return assert(load(text, chunk, "t", env))
end

function env.output() end
function env.print() end
function env.read_config(key) return settings[key] end

local own_require, loaded = env.require, {}
package.path, package.cpath = "", settings.cpath or ""
env.require = own_require and function(module)
  if loaded[module] then return loaded[module] end
  local ok, result = pcall(own_require, module)
  if ok then return result end
  for pattern in string.gmatch(settings.path or "", "[^;]+") do
    local file = io.open((string.gsub(pattern, "%?", (string.gsub(module, "%.", "/")))))
    if file then
      local text = file:read("*a")
      file:close()
      loaded[module] = compile(text, "=" .. module)(module) or true
      return loaded[module]
    end
  end
  env[module] = require(module)
  return env[module]
end

compile(source, "=script")()
local callee = env
for part in string.gmatch(name, "[^.]+") do callee = callee[part] end
return function(...) pcall(callee, ...) end
