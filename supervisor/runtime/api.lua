-- What a sandbox adds to an env: output, print, read_config, host functions, and modules from the host.
local std, kit, core, provided, builtins = ...
local G = std.library
local next, pcall, rawequal, rawget, rawset, type = G.next, G.pcall, G.rawequal, G.rawget, G.rawset, G.type
local real_metatable, sub = G.debug.getmetatable, G.string.sub
local compile, modules = kit.parts.compile, kit.parts.modules

local MOST_NAMES = 300

local api = {}
local settings  -- each in MessagePack, so that each reading is a copy

local function read_config(key)
  if type(key) ~= "string" then std.expect(key, "string", 1, "read_config") end
  return settings[key] and core.decode(settings[key])
end

-- A Lua function, since 5.1 takes no other as the body of a coroutine.
function api.host_function(index, name, is_sink)
  if not is_sink then return function(...) return core.ask(index, ...) end end
  return function(...)
    core.append(name, ...)
    return core.ask_with_output(index)
  end
end

function std.find_in_host(name, context)
  local is_found, found = pcall(core.find_module, name)
  if not is_found then return nil, found end
  local loader, problem
  if type(found.source) == "string" then
    loader, problem = compile(found.source, "@" .. found.path, "t", context.env)
    found.source = nil
  else
    found.sets_global = true
    loader, problem = modules.open_native(name, found.path)
  end
  if loader then return loader, found.path, found end
  return nil, "error loading module '" .. name .. "' from file '" .. found.path .. "':\n\t" .. sub(problem, 1, 4096)
end

function std.note_unmatched(holder, key, has_holder, place, prefix)
  local names = {}
  for name in next, place do
    if type(name) == "string" then names[#names + 1] = prefix .. sub(name, 1, 100) end
    if #names == MOST_NAMES then break end
  end
  core.tell_unmatched(holder, key, has_holder, G.table.concat(names, "\n"))
end

-- Adds the three functions, bar any that the template or the host has put there itself.
local function install(context)
  local env = context.env
  for name, value in next, { output = core.output, print = core.print, read_config = read_config } do
    local present = rawget(env, name)
    if present == nil or rawequal(present, G.print) then rawset(env, name, value) end
    context.dropped[name] = nil
  end
end

-- The last step of building an env. With only a context, it changes nothing outside it.
function api.finish(context, preload, files_granted, disabled, removed)
  install(context)
  if preload then builtins.preload(context, preload) end
  context.files_granted = files_granted
  if disabled then context.disabled, context.removed = disabled, removed end
  kit.finish(context)
  provided.mark(context)
end

api.provide = provided.add

-- Makes a finished env the script's.
function api.choose(context, given_settings, may_compile)
  settings = core.decode(given_settings)
  if read_config("supervisor.nulls") then core.keep_nulls() end
  real_metatable("").__index = type(context.strings) == "table" and context.strings or {}
  provided.choose(context)
  if G.jit and may_compile then G.jit.on() end
  local seed, more_seed = core.seeds()
  if G.warn then  -- 5.4 or later
    G.math.randomseed(seed, more_seed)
  else
    G.math.randomseed(seed % 2 ^ 31)
  end
end

return api
