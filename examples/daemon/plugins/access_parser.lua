-- Turns each line of an access log into a message with fields.
local parse = require "common_log"

function process_message(message)
  local fields = parse(message.Payload)
  if not fields then return -1, "not an access log line" end
  inject_message({ Type = "access", Fields = fields })
  return 0
end
