-- Evaluates a .cfg file, in a sandbox. This is a trusted `Lua` function of the env; the file sees only that env.
return function(env)
  local MOST_UNDEFINED = 50

  local function skip_functions(holder, prefix, skipped, seen)
    seen[holder] = true
    for key, value in next, holder do
      if type(value) == "function" then
        skipped[#skipped + 1] = prefix .. tostring(key)
        rawset(holder, key, nil)
      elseif type(value) == "table" and not seen[value] then
        skip_functions(value, prefix .. tostring(key) .. ".", skipped, seen)
      end
    end
  end

  -- Returns the settings, the names of the functions among them, and each undefined name that was read, with its line.
  -- The settings named in `tables` come into being when they are indexed, as in `supervisor.file_limit = 1`.
  return function(source, name, tables)
    env._evaluate = nil
    local settings, skipped, undefined, noted = {}, {}, {}, {}

    local function look_up(_, key)
      if key == "_G" then return settings end
      if env[key] ~= nil or type(key) ~= "string" then return env[key] end
      if tables[key] then
        rawset(settings, key, {})
        return settings[key]
      end
      local line = debug.getinfo(2, "l").currentline
      if line > 0 and not noted[line .. ":" .. key] and #undefined <= MOST_UNDEFINED then
        noted[line .. ":" .. key], undefined[#undefined + 1] = true, { string.sub(key, 1, 100), line }
      end
    end

    local chunk, problem = load(source, name, "t", setmetatable(settings, { __index = look_up, __metatable = false }))
    if not chunk then error(problem, 0) end
    chunk()
    skip_functions(settings, "", skipped, {})
    return settings, skipped, undefined
  end
end
