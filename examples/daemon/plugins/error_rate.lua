-- Raises an alert for each window of requests in which too many failed. It reads what the parser wrote.
local window, threshold = read_config("window"), read_config("threshold")

requests, errors = 0, 0  -- globals, so that they are saved

function process_message(message)
  local fields = message.Fields
  requests, errors = requests + 1, errors + (fields.status >= 500 and 1 or 0)
  if requests == window then
    if errors / requests > threshold then
      inject_payload("txt", "alert", errors, " of ", requests, " requests failed, up to ", fields.time)
    end
    requests, errors = 0, 0
  end
  return 0
end
