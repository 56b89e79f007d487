-- The special that gives a plugin its API, and the daemon its ways in. It takes the host functions and the matcher
-- out of the env, and keeps them to itself.
return function(env)
  local given = env._daemon
  local inject, inject_payload, take_payload = given.inject, given.inject_payload, given.take_payload
  local error, find, match, time, type = error, string.find, string.match, os.time, type

  local DONE, UNMATCHED, NOT_RUN = 0, 1, 2  -- see plugin.py

  local function field(message, key, in_fields)
    if not in_fields then return message[key] end
    local fields = message.Fields
    if type(fields) == "table" then return fields[key] end
  end

  local COMPARE = {
    ["=="] = function(a, b) return a == b end,
    ["!="] = function(a, b) return a ~= b end,
    ["<"] = function(a, b) return a < b end,
    ["<="] = function(a, b) return a <= b end,
    [">"] = function(a, b) return a > b end,
    [">="] = function(a, b) return a >= b end,
    ["=~"] = function(a, b) return find(a, b) ~= nil end,
    ["!~"] = function(a, b) return find(a, b) == nil end,
  }

  local function compile(node)
    local op, value = node.op, node.value
    if op == "const" then return function() return value end end
    if node.terms then
      local terms, decisive = {}, op == "||"
      for index, term in ipairs(node.terms) do terms[index] = compile(term) end
      return function(message)
        for index = 1, #terms do
          if terms[index](message) == decisive then return decisive end
        end
        return not decisive
      end
    end
    local key, in_fields, compare, kind = node.key, node.in_fields, COMPARE[op], type(value)
    return function(message)
      local actual = field(message, key, in_fields)
      return (value == nil or type(actual) == kind) and compare(actual, value)
    end
  end
  local matches = not (given.matcher.op == "const" and given.matcher.value) and compile(given.matcher)

  local current  -- the message being processed
  local number = 0  -- counts the calls since `begin`, so that the host can tell whose an injection is
  local is_inside, is_paused, pause_at = false, false, 0

  function env.read_message(name)
    if type(name) ~= "string" then
      error("bad argument #1 to 'read_message' (string expected, got " .. type(name) .. ")", 2)
    end
    if not current then return nil end
    local inner = match(name, "^Fields%[(.*)%]$")
    return (field(current, inner or name, inner))
  end

  function env.inject_message(message)
    if type(message) ~= "table" then
      error("bad argument #1 to 'inject_message' (table expected, got " .. type(message) .. ")", 2)
    end
    is_paused = inject(number, message) or is_paused
  end

  -- A call that raises leaves the payload as it found it. So the first time that a call touches the payload, what
  -- earlier calls left in it is noted.
  local output, may_hold_payload, payload_before
  local function touch_payload()
    if is_inside and not payload_before then
      payload_before = may_hold_payload and take_payload() or ""
      output(payload_before)
    end
    may_hold_payload = true
  end

  function env.add_to_payload(...)
    touch_payload()
    return output(...)
  end

  function env.inject_payload(kind, name, ...)
    if kind ~= nil and type(kind) ~= "string" then error("bad argument #1 to 'inject_payload' (string expected)", 2) end
    if name ~= nil and type(name) ~= "string" then error("bad argument #2 to 'inject_payload' (string expected)", 2) end
    touch_payload()
    is_paused = inject(number, nil, kind or "txt", name or "", inject_payload(...)) or is_paused
    may_hold_payload = false
  end

  -- Cleans up after a call that raised, and so never got to its end.
  local function settle()
    if payload_before then
      take_payload()
      output(payload_before)
      may_hold_payload = true
    end
    is_inside, current, payload_before = false, nil, nil
  end

  local daemon = { settle = settle }
  env._daemon = daemon

  function daemon.prepare()
    output = env.output or function() end
    env.output = env.output and env.add_to_payload
  end

  function daemon.describe()
    return type(env.process_message) == "function", type(env.timer_event) == "function"
  end

  function daemon.refill(payload)
    output(payload)
    may_hold_payload = true
  end

  function daemon.begin()
    settle()
    number, is_paused, pause_at = 0, false, time() + 1
  end

  -- After a second or two, or once the host has enough to commit, the rest of a batch is left for later.
  function env._process(message)
    if is_inside then settle() end
    if is_paused or number > 0 and time() > pause_at then
      is_paused = true
      return NOT_RUN
    end
    number = number + 1
    if matches and not matches(message) then return UNMATCHED end
    current, is_inside = message, true
    local status, text = env.process_message(message)
    if type(status) ~= "number" or status ~= status then error("process_message() must return a numeric status", 0) end
    current, is_inside, payload_before = nil, false, nil
    if status == 0 then return DONE end
    is_paused = is_paused or status > 0
    return status > 0, type(text) == "string" and string.sub(text, 1, 1000) or "process_message() returned " .. status
  end

  function daemon.timer(ns, shutdown)
    settle()
    number, is_inside = 1, true
    if env.timer_event then env.timer_event(ns, shutdown) end
    is_inside, payload_before = false, nil
  end
end
