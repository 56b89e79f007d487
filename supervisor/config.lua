-- Runs in a sandbox, under the `protected` template: evaluates a .cfg file.
local error, load, next, rawset, setmetatable, tostring, type = error, load, next, rawset, setmetatable, tostring, type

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

function evaluate(source, name)
  local settings, skipped = setmetatable({}, { __index = _G }), {}
  local chunk, problem = load(source, name, "t", settings)
  if not chunk then error(problem, 0) end
  chunk()
  skip_functions(settings, "", skipped, {})
  return settings, skipped
end
