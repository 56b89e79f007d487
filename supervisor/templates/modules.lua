-- `require` for one env. Standard libraries come from the env itself, so they are always as its template left them.
local std = ...
local G, expect = std.library, std.expect
local error, next, pcall, rawget, rawset, type = G.error, G.next, G.pcall, G.rawget, G.rawset, G.type
local find, gmatch, gsub, sub = G.string.find, G.string.gmatch, G.string.gsub, G.string.sub
local open, loadlib = G.io and G.io.open, G.package and G.package.loadlib

local SEARCHERS = G.setfenv and "loaders" or "searchers"
local LINE = G.warn and "" or "\n\t"  -- what a searcher's text starts with, before 5.4

local modules = {}

local is_library = {}
for _, name in next, std.library_names do is_library[name] = G[name] ~= nil end

-- Opens a C module. Returns its loader, or nil and the reason.
function modules.open_native(name, path)
  local symbol = gsub(name, "[./]", "_")
  symbol = gsub(symbol, G.setfenv and "^.-%-" or "%-.*", "")
  local loader, problem = loadlib(path, "luaopen_" .. symbol)
  local advice = "; it seems to be built for another Lua engine than this " .. G._VERSION
  if not loader then return nil, problem .. (find(problem, "undefined symbol: luaL?_") and advice or "") end
  return function(...)
    local ok, module = pcall(loader, ...)
    if ok then return module end
    local is_mismatch = type(module) == "string" and find(module, "version mismatch", 1, true)
    error(is_mismatch and "error loading module '" .. name .. "': " .. module .. advice or module, 0)
  end
end

-- For `unprotected` outside a sandbox, where there is no host to ask: searches package.path and package.cpath.
function modules.search_files(package, load_file)
  return function(name)
    local tried = ""
    for _, key in next, { "path", "cpath" } do
      for pattern in gmatch(package[key] or "", "[^;]+") do
        local path = gsub(pattern, "%?", (gsub(name, "%.", "/")))
        local file = open(path)
        if file then
          file:close()
          local loader, problem
          if key == "path" then loader, problem = load_file(path) else loader, problem = modules.open_native(name, path) end
          if loader then return loader, path end
          return nil, "error loading module '" .. name .. "' from file '" .. path .. "':\n\t" .. problem
        end
        tried = tried .. "\n\tno file '" .. path .. "'"
      end
    end
    return nil, "module '" .. name .. "' not found:" .. tried
  end
end

-- The standard library `name` of this env, which from now on is a global too.
function modules.library(context, name)
  local library = context.hidden[name]
  if library == nil and not context.finished then library = rawget(context.env, name) end
  if library ~= nil then
    context.required[name], context.loaded[name] = true, library
    rawset(context.env, name, library)
  end
  return library
end

-- "a/b" is the file of "a.b", so the settings that name the one hold for the other.
local function dotted(name)
  return (gsub(name, "/", "."))
end

function modules.is_disabled(context, name)
  local plain = dotted(name)
  for disabled in next, context.disabled do
    local start = disabled .. "."
    if sub(name .. ".", 1, #start) == start or sub(plain .. ".", 1, #start) == start then return true end
  end
  return false
end

-- Why nothing may be asked for `name`, if so.
local function refusal(context, name)
  if modules.is_disabled(context, name) then return "module '" .. name .. "' is disabled" end
  if type(context.preload[name]) == "function" then return nil end
  if #name > 255 or not find(name, "^[%w_%-./]+$") or find("." .. dotted(name) .. ".", "..", 1, true) then
    return "invalid module name '" .. name .. "'"
  end
  if is_library[name] or std.native[dotted(name)] then
    return "module '" .. name .. "' is disabled: this sandbox is not given it"
  end
end

-- Searching. Each way answers with a loader, its second argument and what is known of the module; or else with nil,
-- the places that were tried, and the whole message if the search must end there.

local function from_preload(context, name)
  local loader = context.preload[name]
  if type(loader) == "function" then return loader, ":preload:" end
end

-- The user's modules, and then the built-in ones.
local function from_outside(context, name)
  local loader, extra, found = nil, "module '" .. name .. "' not found: no path is set", nil
  if std.find_in_host then
    loader, extra, found = std.find_in_host(name, context)
  elseif context.find then
    loader, extra = context.find(name)
  end
  if loader then return loader, extra, found end
  local opening = "module '" .. name .. "' not found:"
  if sub(extra, 1, #opening) ~= opening then return nil, nil, extra end
  if std.find_built_in then loader, found = std.find_built_in(name) end
  if loader then return loader, ":built-in:", found end
  local tried = sub(extra, #opening + 1)
  if context.own_searchers and find(tried, "\n\tno file '", 1, true) then
    return nil, "\n\tno module '" .. name .. "' in the host"  -- `standard` does not list the host's files
  end
  return nil, tried
end

local function ask(searcher, name)
  local loader, extra = searcher(name)
  if type(loader) == "function" then return loader, extra end
  if type(loader) == "string" and loader ~= "" then return nil, find(loader, "^\n") and loader or "\n\t" .. loader end
end

local function search(context, name)
  local searchers, own = context.package and rawget(context.package, SEARCHERS), context.own_searchers
  if type(searchers) ~= "table" then searchers, own = context.searchers, nil end
  local steps, ours, theirs = { not own and from_preload or nil }, "", ""
  for index = 1, #searchers do steps[#steps + 1] = own and own[searchers[index]] or searchers[index] end
  if not own then steps[#steps + 1] = from_outside end
  for index = 1, #steps do
    local step, loader, extra, found = steps[index]
    if step == from_preload or step == from_outside then
      loader, extra, found = step(context, name)
      if not loader and found then return nil, found end
      if not loader then ours = ours .. (extra or "") end
    else
      loader, extra = ask(step, name)
      if not loader then theirs = theirs .. (extra or "") end
    end
    if loader then return loader, extra, found end
  end
  return nil, "module '" .. name .. "' not found:" .. ours .. theirs
end

-- Loading

local function remove_entries(context, module, aliases)
  local done = {}
  for _, written in next, aliases do
    local alias = dotted(written)
    for _, key in next, not done[alias] and context.removed[alias] or {} do
      if rawget(module, key) == nil then std.note_unmatched(alias, key, true, module, "") end
      rawset(module, key, nil)
    end
    done[alias] = true
  end
end

-- In a sandbox, `note_loading` keeps the frames of an error.
local function run_loader(loader, name, extra)
  local note = std.note_loading or function(problem) return problem end
  if not G.setfenv then return G.xpcall(loader, note, name, extra) end
  return G.xpcall(function() return loader(name) end, note)
end

-- Runs a loader that `search` gave, and returns the module.
function modules.load(context, name, loader, extra, found)
  local loaded, loading, strings = context.loaded, context.loading, context.strings
  local lends = context.lent_dump and type(strings) == "table" and rawget(strings, "dump") == nil
  if lends then rawset(strings, "dump", context.lent_dump) end
  loading[name] = true
  local ok, module = run_loader(loader, name, extra)
  loading[name] = nil
  if lends and G.rawequal(rawget(strings, "dump"), context.lent_dump) then rawset(strings, "dump", nil) end
  if not ok then
    loaded[name] = nil
    error(module, 0)
  end
  if module == nil then module = loaded[name] end
  if module == nil then module = true end
  if type(module) == "table" then remove_entries(context, module, found and found.aliases or { name }) end
  loaded[name] = module
  if found and found.sets_global and not find(name, "[./]") then rawset(context.env, name, module) end
  return module
end

function modules.new_require(context)
  return function(name)
    expect(name, "string", 1, "require")
    name = name .. ""
    if modules.is_disabled(context, name) then error("module '" .. name .. "' is disabled", 2) end
    local module = is_library[name] and modules.library(context, name) or context.loaded[name]
    if module and name == "debug" and context.lend_debug and next(context.loading) then
      return context.lend_debug(module)
    end
    if module then return module end

    if context.loading[name] then error("loop while loading module '" .. name .. "': it requires itself", 2) end
    local problem = refusal(context, name)
    if problem then error(problem, 2) end
    local loader, extra, found = search(context, name)
    if not loader then error(extra, 2) end
    return (modules.load(context, name, loader, extra, found))
  end
end

-- Gives `package` a list of searchers that is all that `require` goes by. `require` knows the two that it starts
-- with; a script that calls them itself meets the same checks, and gets neither a path nor a bare loader.
function modules.add_searchers(context, package)
  local function preloaded(name)
    expect(name, "string", 1, "searcher")
    return from_preload(context, name) or LINE .. "no field package.preload['" .. name .. "']"
  end

  local function outside(name)
    expect(name, "string", 1, "searcher")
    name = name .. ""
    local problem = refusal(context, name)
    if problem then return LINE .. problem end
    local loader, extra, found = from_outside(context, name)
    if loader then return function() return (modules.load(context, name, loader, extra, found)) end end
    return LINE .. (found and "module '" .. name .. "' cannot be loaded" or "no module '" .. name .. "' in the host")
  end

  package[SEARCHERS] = { preloaded, outside }
  context.package, context.own_searchers = package, { [preloaded] = from_preload, [outside] = from_outside }
end

return modules
