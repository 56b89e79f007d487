-- The `io` of `standard`. Its standard streams are tables: input is empty, and output and errors go to the env's
-- `output`. Only where files are granted does it hand out real ones.
local std = ...
local G, expect = std.library, std.expect
local error, next, rawequal, rawget, rawset = G.error, G.next, G.rawequal, G.rawget, G.rawset
local select, setmetatable, type, concat, find = G.select, G.setmetatable, G.type, G.table.concat, G.string.find
local real = G.io or {}

local ENOENT, EBADF, ESPIPE = 2, 9, 29

local streams = {}

-- Before 5.4 a file's metatable is its table of methods too, so `file.__index` would let a script replace the finalizer
-- of all files with code that no hook sees. Only a sandbox grants files, and it has the runtime to itself.
function streams.guard_files()
  local metatable, methods = G.debug.getmetatable(real.stdout), {}
  for name, method in next, rawget(metatable, "__index") do
    if not find(name, "^__") then methods[name] = method end
  end
  rawset(metatable, "__index", methods)
end

local function bad_descriptor()
  return nil, "Bad file descriptor", EBADF
end

local function new_standard_streams(context)
  local methods = {}
  local metatable = { __index = methods, __name = "FILE*", __tostring = function() return "file (standard)" end }
  local stdin, stdout, stderr = setmetatable({}, metatable), setmetatable({}, metatable), setmetatable({}, metatable)

  function methods.write(stream, ...)
    local parts = { ... }
    for index = 1, select("#", ...) do
      if type(parts[index]) ~= "string" then expect(parts[index], "string", index, "write") end
    end
    if rawequal(stream, stdin) then return bad_descriptor() end
    local output = context.output
    if not output then error("there is nowhere to write: this env has no 'output'", 2) end
    output(concat(parts))
    return stream
  end

  function methods.read(stream, format)
    if not rawequal(stream, stdin) then return bad_descriptor() end
    return type(format) == "string" and find(format, "^%*?a") and "" or nil
  end

  function methods.lines() return function() return nil end end
  function methods.flush(stream) return stream end
  function methods.setvbuf() return true end
  function methods.seek() return nil, "Illegal seek", ESPIPE end
  function methods.close() return nil, "cannot close standard file" end

  return stdin, stdout, stderr
end

function streams.new_io(context)
  local stdin, stdout, stderr = new_standard_streams(context)
  local io, default = { stdin = stdin, stdout = stdout, stderr = stderr }, { input = stdin, output = stdout }

  local function kind_of(value)
    if rawequal(value, stdin) or rawequal(value, stdout) or rawequal(value, stderr) then return "file" end
    return real.type and real.type(value)
  end

  local function open(path, mode)
    expect(path, "string", 1, "open")
    if mode ~= nil then expect(mode, "string", 2, "open") end
    if mode and not find(mode, "^[rwa]%+?b?$") then error("bad argument #2 to 'open' (invalid mode)", 2) end
    if context.files_granted then return real.open(path, mode or "r") end
    return nil, path .. ": No such file or directory", ENOENT
  end

  for name, mode in next, { input = "r", output = "w" } do
    io[name] = function(file)
      local problem
      if type(file) == "string" then file, problem = open(file, mode) end
      if problem then error(problem, 2) end
      if file ~= nil and kind_of(file) ~= "file" then
        error("bad argument #1 to '" .. name .. "' (FILE* expected, got " .. (kind_of(file) or type(file)) .. ")", 2)
      end
      default[name] = file or default[name]
      return default[name]
    end
  end

  function io.lines(path, ...)
    if path == nil then return default.input:lines(...) end
    expect(path, "string", 1, "lines")
    if context.files_granted then return real.lines(path, ...) end
    error(select(2, open(path)), 2)
  end

  function io.read(...) return default.input:read(...) end
  function io.write(...) return default.output:write(...) end
  function io.flush() return default.output:flush() end
  function io.close(file) return (file or default.output):close() end
  io.open, io.type = open, kind_of
  return io
end

return streams
