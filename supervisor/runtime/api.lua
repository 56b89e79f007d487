-- What a sandbox adds to an env: output, print, read_config, host functions, and modules from the host.
-- A Python callable never leaves this file. It cannot push a string while memory is capped, so it answers with how
-- its answer is to be taken: 0 and a value, 1 and a table that holds the value, or 2 and a table that holds an error.
local std, kit, meter, calls, provided, python = ...
local G = std.library
local error, next, rawequal, rawget, rawset, select = G.error, G.next, G.rawequal, G.rawget, G.rawset, G.select
local tostring, type, real_metatable, sub = G.tostring, G.type, G.debug.getmetatable, G.string.sub
local compile, modules = kit.parts.compile, kit.parts.modules
local ask, ask_with_table, append = python.ask, python.ask_with_table, python.append

local MANY = 64  -- lupa takes quadratic time in the number of arguments, so more than these go in a table
local MOST_NAMES = 300
local DONE, FULL = 0, -1  -- from `append`; or the position of an argument that is no scalar

local api = {}

local function taken(how, value)
  if how == 0 then return value end
  if how == 1 then return value[1] end
  error(value[1], 0)
end

local function append_slowly(name, from, args, count)
  for position = from, count do
    local outcome = append(args[position])
    if outcome > 0 then
      local metatable = real_metatable(args[position])
      local render = metatable and rawget(metatable, "__output")
      if not render then return "bad argument #" .. position .. " to '" .. name .. "' (unsupported type)" end
      local text = render(args[position])
      outcome = text == nil and DONE or append(text)
      if outcome > 0 then return "'__output' must return a string" end
    end
    if outcome == FULL then return "output_limit exceeded" end
  end
end

-- Appends the arguments, or returns the text of an error.
local function append_all(name, ...)
  local count = select("#", ...)
  meter.has_output = true
  local outcome = count > MANY and 1 or append(...)
  if outcome == FULL then return "output_limit exceeded" end
  if outcome ~= DONE then return append_slowly(name, outcome, { ... }, count) end
end

local function output(...)
  if select("#", ...) == 0 then error("bad argument #0 to 'output' (must have at least one argument)", 2) end
  local problem = append_all("output", ...)
  if problem then error(problem, 2) end
end

local function new_print(env, is_logging)
  return function(...)
    local count = select("#", ...)
    meter.has_output = true
    if not is_logging or count == 0 then
      python.print()
      return
    end
    local fields, render = { ... }, env.tostring or tostring
    for position = 1, count do
      local text = render(fields[position])
      if type(text) ~= "string" and type(text) ~= "number" then error("'tostring' must return a string to 'print'", 2) end
      fields[position] = text .. ""
    end
    python.print(fields, meter.call)
  end
end

local function read_config(key)
  std.expect(key, "string", 1, "read_config")
  return taken(python.read_config(key))
end

function api.host_function(index, name, is_sink)
  if is_sink then
    return function(...)
      local problem = append_all(name, ...)
      if problem then error(problem, 2) end
      return taken(python.ask_with_output(index))
    end
  end
  return function(...)
    if select("#", ...) > MANY then return taken(ask_with_table(index, { ... }, select("#", ...))) end
    return taken(ask(index, ...))
  end
end

function std.find_in_host(name, context)
  local how, found = python.find_module(name)
  if how == 2 then return nil, found[1] end
  local loader, problem
  if found.source then
    loader, problem = compile(found.source, "@" .. found.path, "t", context.env)
    found.source = nil
  else
    found.is_native = true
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
  python.unmatched(holder, key, has_holder, G.table.concat(names, "\n"))
end

-- Adds the three functions, bar any that the template or the host has put there itself.
local function install(context, is_logging)
  local env = context.env
  for name, value in next, { output = output, print = new_print(env, is_logging), read_config = read_config } do
    local present = rawget(env, name)
    if present == nil or rawequal(present, G.print) then rawset(env, name, value) end
    context.dropped[name] = nil
  end
end

-- The last step of building the env.
function api.finish(context, instruction_limit, is_logging, files_granted, seed, more_seed, disabled, removed)
  install(context, is_logging)
  context.files_granted = files_granted
  if disabled then context.disabled, context.removed = disabled, removed end
  kit.finish(context)
  real_metatable("").__index = type(context.strings) == "table" and context.strings or {}
  provided.mark(context)
  calls.prepare(context, instruction_limit)
  if meter.version >= 5.4 then G.math.randomseed(seed, more_seed) else G.math.randomseed(seed % 2 ^ 31) end
end

return api
