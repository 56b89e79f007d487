-- `require` for one env. Standard libraries come from the env itself, so they are always as its template left them.
local std = ...
local G, expect = std.library, std.expect
local error, next, pcall, rawget, rawset, type = G.error, G.next, G.pcall, G.rawget, G.rawset, G.type
local find, gmatch, gsub, sub = G.string.find, G.string.gmatch, G.string.gsub, G.string.sub
local open, loadlib = G.io and G.io.open, G.package and G.package.loadlib

local modules = {}

local is_library = {}
for _, name in next, std.library_names do is_library[name] = G[name] ~= nil end

-- Opens a C module. Returns its loader, or nil and the reason.
function modules.open_native(name, path)
  local symbol = gsub(name, "%.", "_")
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

local function is_disabled(context, name)
  for disabled in next, context.disabled do
    if name == disabled or sub(name, 1, #disabled + 1) == disabled .. "." then return true end
  end
  return false
end

-- A loader for `name`, its second argument, and what the host knows of it; or nil and the whole message.
local function search(context, name)
  local loader = context.preload[name]
  if type(loader) == "function" then return loader, ":preload:" end
  if is_library[name] or std.native[name] then
    return nil, "module '" .. name .. "' is disabled: this sandbox is not given it"
  end
  for index = 1, #context.searchers do
    local found, extra = context.searchers[index](name)
    if type(found) == "function" then return found, extra end
  end
  if std.find_in_host then return std.find_in_host(name, context) end
  if context.find then return context.find(name) end
  return nil, "module '" .. name .. "' not found: no path is set"
end

function modules.new_require(context)
  local loading = {}
  return function(name)
    expect(name, "string", 1, "require")
    name = name .. ""
    if is_disabled(context, name) then error("module '" .. name .. "' is disabled", 2) end
    local loaded = context.loaded
    local module = is_library[name] and modules.library(context, name) or loaded[name]
    if module then return module end

    if loading[name] then error("loop while loading module '" .. name .. "': it requires itself", 2) end
    if #name > 255 or not find(name, "^[%w_%-.]+$") or find("." .. name .. ".", "..", 1, true) then
      if type(context.preload[name]) ~= "function" then error("invalid module name '" .. name .. "'", 2) end
    end
    local loader, extra, found = search(context, name)
    if not loader then error(extra, 2) end

    loading[name] = true
    local ok
    if G.setfenv then ok, module = pcall(loader, name) else ok, module = pcall(loader, name, extra) end
    loading[name] = nil
    if not ok then
      loaded[name] = nil
      error(module, 0)
    end
    if module == nil then module = loaded[name] end
    if module == nil then module = true end
    if type(module) == "table" then
      local done = {}
      for _, alias in next, found and found.aliases or { name } do
        for _, key in next, not done[alias] and context.removed[alias] or {} do
          if rawget(module, key) == nil then std.note_unmatched(alias, key, true, module, "") end
          rawset(module, key, nil)
        end
        done[alias] = true
      end
    end
    loaded[name] = module
    if found and found.is_native and not find(name, ".", 1, true) then rawset(context.env, name, module) end
    return module
  end
end

return modules
