-- Parses a line of the Common Log Format. Returns nil if it is not one.
local string = require "string"

return function(line)
  local client, time, method, path, status, size =
    string.match(line, '^(%S+) %S+ %S+ %[([^%]]+)%] "(%u+) (%S+)[^"]*" (%d+) (%S+)')
  if not client then return nil end
  status, size = tonumber(status), tonumber(size) or 0
  return { client = client, time = time, method = method, path = path, status = status, bytes = size }
end
