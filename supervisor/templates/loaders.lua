-- load, loadstring, loadfile and dofile, with the env as the default globals of what they load.
local std = ...
local G, expect = std.library, std.expect
local error, pcall, select, type = G.error, G.pcall, G.select, G.type
local load, loadstring, setfenv = G.load, G.loadstring, G.setfenv
local byte, find, gsub, sub = G.string.byte, G.string.find, G.string.gsub, G.string.sub
local concat, open = G.table.concat, G.io and G.io.open

local ESCAPE = 27  -- the first byte of all bytecode
local loaders = {}

-- On 5.1 `load` has neither a mode nor an env, so a reader is read out first and both are applied here.
local function compile_51(chunk, name, mode, env)
  if type(chunk) == "function" then
    local pieces = {}
    while true do
      local ok, piece = pcall(chunk)
      if not ok then return nil, piece end
      if piece == nil or piece == "" then break end
      if type(piece) ~= "string" and type(piece) ~= "number" then return nil, "reader function must return a string" end
      pieces[#pieces + 1] = piece
    end
    chunk, name = concat(pieces), name or "=(load)"
  end
  local kind = byte(chunk) == ESCAPE and "binary" or "text"
  if not find(mode, sub(kind, 1, 1), 1, true) then
    return nil, "attempt to load a " .. kind .. " chunk (mode is '" .. mode .. "')"
  end
  local compiled, problem = loadstring(chunk, name)
  if not compiled then return nil, problem end
  return setfenv(compiled, env)
end

local compile = setfenv and not G.jit and compile_51 or load
loaders.compile = compile

-- The text of a file, without a byte-order mark or a `#!` line; line numbers stay as they were.
local function read_source(path)
  if path == nil then return nil, "cannot read standard input" end
  local file, problem = open(path, "rb")
  if not file then return nil, "cannot open " .. problem end
  local text
  text, problem = file:read("*a")
  file:close()
  if not text then return nil, "cannot read " .. path .. ": " .. problem end
  return (gsub(gsub(text, "^\239\187\191", ""), "^#[^\r\n]*", ""))
end

-- The four functions for one env. They take bytecode only if `allow_bytecode`.
function loaders.new(context, allow_bytecode)
  local function compile_as(chunk, name, mode, ...)
    local env = context.env
    if setfenv then
      if type((...)) == "table" then env = ... end
      context.own[env] = true
    elseif select("#", ...) > 0 then
      env = ...
    end
    mode = mode or "bt"
    if not allow_bytecode then mode = find(mode, "t", 1, true) and "t" or "" end
    local compiled, problem = compile(chunk, name, mode, env)
    if not compiled then return nil, problem end
    if context.compiled then context.compiled[compiled] = true end
    return compiled
  end

  local function load_file(path, mode, ...)
    local text, problem = read_source(path)
    if not text then return nil, problem end
    return compile_as(text, "@" .. path, mode, ...)
  end

  local made = {}

  function made.load(chunk, name, mode, ...)
    if type(chunk) ~= "string" and type(chunk) ~= "number" then expect(chunk, "function", 1, "load") end
    if name ~= nil then expect(name, "string", 2, "load") end
    if mode ~= nil then expect(mode, "string", 3, "load") end
    return compile_as(chunk, name, mode, ...)
  end

  function made.loadstring(text, name)
    expect(text, "string", 1, "loadstring")
    if name ~= nil then expect(name, "string", 2, "loadstring") end
    return compile_as(text, name)
  end

  function made.loadfile(path, mode, ...)
    if path ~= nil then expect(path, "string", 1, "loadfile") end
    if mode ~= nil then expect(mode, "string", 2, "loadfile") end
    return load_file(path, mode, ...)
  end

  function made.dofile(path)
    if path ~= nil then expect(path, "string", 1, "dofile") end
    local compiled, problem = load_file(path)
    if not compiled then error(problem, 0) end
    return compiled()
  end

  return made
end

-- Before 5.3, a library can learn the size of a number only from the header of bytecode, as lua-MessagePack does while
-- it loads. So modules.lua lends it this `string.dump`, which takes only chunks whose text the script had anyway.
function loaders.lend_dump(context)
  if G.string.pack or G.jit then return end
  context.compiled = G.setmetatable({}, { __mode = "k" })
  function context.lent_dump(chunk)
    if not context.compiled[chunk] then error("unable to dump given function", 2) end
    return G.string.dump(chunk)
  end
end

return loaders
