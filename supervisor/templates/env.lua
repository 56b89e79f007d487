-- The steps of building an env. An env under construction is held in a *context*:
--   env                 the table of globals
--   loaded, preload     its package.loaded and package.preload, whether or not a script can see them
--   searchers, find     further ways for `require` to find a module
--   own_searchers       under `standard`, those of `package`'s searchers that are ours (see modules.lua)
--   loading             the modules that are being loaded
--   lent_dump           under `standard`, a `string.dump` for those; it takes what is in `compiled` (see loaders.lua)
--   lend_debug          under `standard`, makes what `require "debug"` gives those (see reflection.lua)
--   hidden, required    libraries that wait for `require`, and those that it has handed out
--   disabled, removed   disabled_modules and remove_entries
--   own                 tables that are the globals of the script's functions (see environments.lua)
--   output              the env's `output` as it was finished, which the `io` of `standard` writes to
--   originals           in a sandbox, copies of its tables as they were finished (see runtime/provided.lua)
--   dropped             the names that `keeps` took out, for hints
-- Until `finish`, every library stands in the env, so that `keeps` and `sets` are all that decides what it holds.
local std, builtins, builder = ...
local G, compile = std.library, builtins.parts.compile
local error, next, pcall, rawget, rawset = G.error, G.next, G.pcall, G.rawget, G.rawset
local select, setmetatable, tostring, type = G.select, G.setmetatable, G.tostring, G.type
local char, find, format, gmatch, gsub = G.string.char, G.string.find, G.string.format, G.string.gmatch, G.string.gsub

local kit = { lists = setmetatable({}, { __mode = "k" }), rawequal = G.rawequal, parts = builtins.parts }

function kit.new_context()
  local env = {}
  return {
    env = env, loaded = {}, preload = {}, searchers = {}, hidden = {}, required = {}, disabled = {}, removed = {},
    own = setmetatable({ [env] = true }, { __mode = "k" }), dropped = {}, loading = {},
  }
end

local function filter(context, target, rule, is_kept, prefix)
  for key, value in next, target do
    local inner = rule.inner[key]
    local kept = is_kept
    if inner and inner.kept ~= nil then kept = inner.kept end
    if inner and next(inner.inner) and type(value) == "table" and not G.rawequal(value, context.env) then
      filter(context, value, inner, kept, prefix .. key .. ".")
    elseif not kept then
      rawset(target, key, nil)
      if type(key) == "string" then context.dropped[prefix .. key] = true end
    end
  end
end

-- Drops what is not kept. `rules` maps dotted names to true or false, and the most specific one decides.
function kit.keep(context, rules)
  local root = { inner = {} }
  for name, kept in next, rules do
    local rule = root
    for part in gmatch(name, "[^.]+") do
      rule.inner[part] = rule.inner[part] or { inner = {} }
      rule = rule.inner[part]
    end
    rule.kept = kept
  end
  filter(context, context.env, root, root.kept, "")
end

function kit.put(target, key, value)
  rawset(target, key, value)
end

function kit.fetch(target, path)
  for index = 1, #path do
    if type(target) ~= "table" then return nil end
    target = rawget(target, path[index])
  end
  return target
end

function kit.place(target, path, value)
  for index = 1, #path - 1 do
    local inner = rawget(target, path[index])
    if inner == nil then
      if value == nil then return end
      inner = {}
      rawset(target, path[index], inner)
    elseif type(inner) ~= "table" then
      error("'" .. path[index] .. "' is a " .. type(inner) .. ", not a table", 0)
    end
    target = inner
  end
  rawset(target, path[#path], value)
end

function kit.builtin(context, name)
  return builtins[name](context)
end

-- Makes package.loaded agree with the libraries that the env holds.
function kit.sync(context)
  context.loaded._G = context.env
  for _, name in next, std.library_names do context.loaded[name] = rawget(context.env, name) end
end

function kit.run_special(context, special)
  if type(special) ~= "function" then error("it is a " .. type(special) .. ", not a function", 0) end
  special(context.env)
end

-- Tells the host of the entries that name nothing in the env, and nothing that `keeps` has dropped.
local function note_unmatched(context, name, keys)
  local place, prefix, has_holder = context.env, "", true
  for part in gmatch(name, "[^.]+") do
    if context.dropped[prefix .. part] then return end
    has_holder = type(rawget(place, part)) == "table"
    if not has_holder then break end
    place, prefix = rawget(place, part), prefix .. part .. "."
  end
  for _, key in next, keys do
    if not (has_holder and (rawget(place, key) ~= nil or context.dropped[prefix .. key])) then
      std.note_unmatched(name, key, has_holder, place, has_holder and "" or prefix)
    end
  end
end

local function remove_entries(context)
  local env = context.env
  for name, keys in next, context.removed do note_unmatched(context, name, keys) end
  for name in next, context.disabled do
    if type(G[name]) == "table" or name == "ffi" then rawset(env, name, nil) end
  end
  for name, keys in next, context.removed do
    local target = env
    for part in gmatch(name, "[^.]+") do target = type(target) == "table" and rawget(target, part) end
    for _, holder in next, { target, context.loaded[name] } do
      for _, key in next, type(holder) == "table" and keys or {} do rawset(holder, key, nil) end
    end
  end
end

-- The last step. Returns the env.
function kit.finish(context)
  local env = context.env
  if context.io_by_grant and not context.files_granted and G.rawequal(rawget(env, "io"), context.io_by_grant) then
    rawset(env, "io", nil)
    context.dropped.io = true
  end
  remove_entries(context)
  local has_ffi = std.native.ffi and rawget(env, "ffi") == std.native.ffi
  if has_ffi then rawset(env, "ffi", nil) end
  for name, loader in next, context.is_open and std.native or {} do
    local allowed = has_ffi  -- string.buffer hands out raw pointers too
    if find(name, "^jit%.") then allowed = rawget(env, "jit") end
    if find(name, "^table%.") then allowed = rawget(env, "table") end
    context.preload[name] = allowed and loader or nil
  end
  kit.sync(context)
  context.strings, context.output = rawget(env, "string"), rawget(env, "output")
  if context.files_granted and context.guards_files then builtins.parts.guard_files() end
  for _, name in next, context.is_lazy and std.library_names or {} do
    context.hidden[name] = context.loaded[name]
    if not context.required[name] then
      context.loaded[name] = nil
      rawset(env, name, nil)
    end
  end
  context.finished = true
  return env
end

-- The value of trusted source, or with `per_env` its result for this env.
function kit.evaluate(context, source, where, per_env)
  local private = kit.new_context()
  builtins.standard_library(private)(private.env)
  local globals, name = kit.finish(private), "=Lua(" .. where .. ")"
  local chunk, problem = compile("return " .. source, name, "t", globals)
  chunk = chunk or compile(source, name, "t", globals)
  if not chunk then error(problem, 0) end
  local value = chunk()
  if not per_env then return value end
  if type(value) ~= "function" then error("it is a " .. type(value) .. ", not a function", 0) end
  return value(context.env)
end

function kit.try(operation, ...)
  local ok, result = pcall(operation, ...)
  if ok then return { true, result } end
  return { false, tostring(result) }
end

local hexadecimal = {}
for code = 0, 255 do hexadecimal[char(code)] = format("%02x", code) end

-- The keys and values of a table in one list, with strings in hexadecimal.
function kit.flatten(source)
  local flat = {}
  for key, value in next, source do
    flat[#flat + 1] = type(key) == "string" and gsub(key, ".", hexadecimal) or key
    flat[#flat + 1] = type(value) == "string" and gsub(value, ".", hexadecimal) or value
  end
  return flat
end

-- Hides a Python callable in a closure. Should it raise after all, the exception object stays in here.
function kit.local_function(call, name)
  return function(...)
    local ok, outcome = pcall(call, { ... }, select("#", ...))
    if not ok then error("host function '" .. name .. "' failed", 0) end
    if not outcome[1] then error(outcome[2], 0) end
    if outcome[3] then return (G.table.unpack or G.unpack)(outcome[2], 1, outcome[3]) end  -- several results
    return outcome[2]
  end
end

-- Hands `take` each of `values` on a thread that then ends and is kept, so that lupa binds their handles to it.
local spare_threads = {}
function kit.on_spare_thread(take, values)
  spare_threads[#spare_threads + 1] = G.coroutine.create(function()
    for name, value in next, values do take(name, value) end
  end)
  G.coroutine.resume(spare_threads[#spare_threads])
end

function kit.builder()
  return builder
end

return kit
