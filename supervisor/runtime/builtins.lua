-- The built-in modules, and how their objects are saved. Nothing of one is made until it is first needed.
local std, kit, core, open_cbuf = ...
local G = std.library
local error, next, pcall, rawequal, rawget, rawset, type = G.error, G.next, G.pcall, G.rawequal, G.rawget, G.rawset, G.type
local real_metatable, modules, null = G.debug.getmetatable, kit.parts.modules, core.null

local RECORD_VERSION = 1

local builtins = {}

-- A *class* is a kind of userdata:
--   module                what `require` gives a copy of
--   record(object)        its contents as plain data
--   new(record)           an empty object that the record fits
--   fits(object, record)  whether it fits this one
--   fill(object, record)  puts the contents in; like `new`, it raises if the record is damaged
local OPENERS = { circular_buffer = open_cbuf }

function OPENERS.hyperloglog(metatable)
  local made = core.open_hyperloglog(metatable)
  metatable.__index = {
    add = made.add, clear = made.clear, count = made.count, fromstring = made.fromstring, merge = made.merge,
  }
  metatable.__tostring, metatable.__output = made.tostring, made.tostring
  return {
    module = { new = made.new, count = made.count, version = function() return "1.0.1" end },
    record = function(sketch) return { text = made.tostring(sketch) } end,
    new = made.new,
    fits = function() return true end,
    fill = function(sketch, record) made.fromstring(sketch, record.text) end,
  }
end

local classes, names = {}, {}  -- by name; and those names, by metatable

local function class_named(name)
  if not classes[name] then
    local metatable = { __name = name }
    classes[name], names[metatable] = OPENERS[name](metatable), name
  end
  return classes[name]
end

-- Modules

local function decode(text)
  if type(text) ~= "string" then error("bad argument #1 to 'decode' (string expected, got " .. type(text) .. ")", 2) end
  local value, problem = core.json_decode(text)
  if problem then error("bad argument #1 to 'decode' (" .. problem .. ")", 2) end
  return value
end

local function array(list)
  if list == nil then list = {} end
  std.expect(list, "table", 1, "array")
  local last = 0
  for key in next, list do
    if type(key) ~= "number" or key < 1 or key % 1 ~= 0 then
      error("bad argument #1 to 'array' (the keys of a list are whole numbers from 1)", 2)
    end
    if key > last then last = key end
  end
  kit.lists[list] = kit.lists[list] and kit.lists[list] < -last and kit.lists[list] or last  -- see data/bridge.py
  return list
end

local LOADERS = { bit = core.open_bit }

function LOADERS.json()
  return { encode = core.json_encode, decode = decode, null = null, array = array }
end

for name in next, OPENERS do
  LOADERS[name] = function() return std.copy(class_named(name).module) end
end

local preloaded = {}

function std.find_built_in(name)
  local found = { sets_global = name ~= "json" }
  if not preloaded[name] then return LOADERS[name], found end
  found.aliases = {}  -- remove_entries has been applied
  return function() return preloaded[name] end, found
end

-- For `supervisor.preload`, before the env is finished. A global that the template or the host has set stays.
function builtins.preload(context, wanted)
  for _, name in next, wanted do
    if rawget(context.env, name) == nil then
      preloaded[name] = LOADERS[name]()
      rawset(context.env, name, preloaded[name])
    end
    context.required[name], context.dropped[name] = true, nil
  end
end

-- Saving. An *object* is json.null, or userdata of a class.

function builtins.is_object(value)
  return type(value) == "userdata" and (rawequal(value, null) or names[real_metatable(value)] ~= nil)
end

function builtins.record(object)
  local name = names[real_metatable(object)]
  local record = name and classes[name].record(object) or {}
  record.kind, record.version = name or "json.null", RECORD_VERSION
  return record
end

local function build(class, record)
  local object = class.new(record)
  class.fill(object, record)
  return object
end

-- The object that a record stands for, or false if its module is disabled. The record is hostile.
function builtins.revive(context, record)
  local kind = type(record) == "table" and record.kind
  if not (OPENERS[kind] or kind == "json.null") or record.version ~= RECORD_VERSION then
    error("the state holds an object of a kind or a version that this release does not read", 0)
  end
  if kind == "json.null" then return null end
  if modules.is_disabled(context, kind) then return false end
  local ok, object = pcall(build, class_named(kind), record)
  if object == "not enough memory" then error("the state does not fit in the memory that is allowed for restoring", 0) end
  if not ok then error("the state is damaged: a bad " .. kind, 0) end
  return object
end

-- Whether `live` can take the place of what was revived from `record`.
function builtins.fits(live, record)
  return type(live) == "userdata" and names[real_metatable(live)] == record.kind and classes[record.kind].fits(live, record)
end

function builtins.fill(live, record)
  classes[record.kind].fill(live, record)
end

return builtins
