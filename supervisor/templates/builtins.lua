-- The values and specials that the presets name. Each is made for one env, from its context (see env.lua).
local std, loaders, modules, environments, reflection, streams = ...
local G, copy = std.library, std.copy
local error, next, rawget, rawset, select, type = G.error, G.next, G.rawget, G.rawset, G.select, G.type
local getmetatable, setmetatable = G.getmetatable, G.setmetatable
local real_metatable = G.debug and G.debug.getmetatable or getmetatable

local builtins = {}

for _, name in next, { "load", "loadstring", "loadfile", "dofile" } do
  builtins[name] = function(context) return G[name] and loaders.new(context, false)[name] end
end

for _, name in next, { "getfenv", "setfenv", "module" } do
  builtins[name] = function(context) return G.setfenv and environments.new(context)[name] end
end

builtins.require = modules.new_require

function builtins.package(context)
  -- This forgets the root's ways of finding modules, which read files and open native code.
  context.preload, context.searchers, context.find, context.is_open = {}, {}, nil, false
  return { loaded = context.loaded, preload = context.preload }
end

-- The paths are for libraries that read or extend them. Nothing of ours does.
function builtins.searching_package(context)
  local package = builtins.package(context)
  package.config, package.path, package.cpath = G.package and G.package.config, "./?.lua;./?/init.lua", "./?.so"
  modules.add_searchers(context, package)
  loaders.lend_dump(context)
  return package
end

function builtins.getmetatable()
  return function(value)
    std.expect(value, "table", 1, "getmetatable")
    return getmetatable(value)
  end
end

builtins.any_getmetatable = reflection.new_getmetatable

-- Notes the names that `library` is without, for hints.
local function in_place_of(context, name, library)
  for key in next, G[name] or {} do context.dropped[name .. "." .. key] = library[key] == nil or nil end
  return library
end

function builtins.debug(context)
  return G.debug and in_place_of(context, "debug", reflection.new_debug(context))
end

function builtins.buffered_io(context)
  context.guards_files = true
  return in_place_of(context, "io", streams.new_io(context))
end

function builtins.getenv()
  return function(name)
    std.expect(name, "string", 1, "getenv")
    return nil
  end
end

function builtins.setmetatable()
  return function(value, ...)
    local metatable = ...
    if type(value) ~= "table" then std.expect(value, "table", 1, "setmetatable") end
    if type(metatable) ~= "table" and (metatable ~= nil or select("#", ...) == 0) then
      error("bad argument #2 to 'setmetatable' (nil or table expected)", 2)
    end
    local current = real_metatable(value)
    if current ~= nil and (type(current) ~= "table" or rawget(current, "__metatable") ~= nil) then
      error("cannot change a protected metatable", 2)
    end
    return setmetatable(value, metatable)
  end
end

function builtins.collectgarbage()
  return G.collectgarbage
end

function builtins.io(context)
  local io = copy(G.io)
  if io then io.popen = nil end
  context.io_by_grant, context.guards_files = io, true
  return io
end

function builtins.libraries_by_require(context)
  return function() context.is_lazy = true end
end

-- The root's special. What would work on the runtime's real globals is replaced by its like for this env.
function builtins.standard_library(context)
  return function(env)
    for name, value in next, G do env[name] = copy(value) end
    local made = loaders.new(context, true)
    for name, value in next, made do env[name] = G[name] and value end
    for name, value in next, G.setfenv and environments.new(context) or {} do env[name] = value end
    env._G, env.require, context.is_open = env, modules.new_require(context), true
    env.ffi = std.native.ffi  -- stands here for `keeps` to judge; `finish` moves it to package.preload

    local package = env.package
    if not package then return end
    package.loaded, package.preload = context.loaded, context.preload
    package[G.setfenv and "loaders" or "searchers"] = context.searchers
    package.seeall = package.seeall and function(module)
      if not getmetatable(module) then setmetatable(module, {}) end
      rawset(getmetatable(module), "__index", env)
    end
    context.find = modules.search_files(package, made.loadfile)
  end
end

builtins.parts = { compile = loaders.compile, modules = modules, guard_files = streams.guard_files }
return builtins
