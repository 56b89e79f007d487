-- The special that gives a plugin its API, and the daemon its ways in. It takes the host functions and the matcher
-- out of the env, and keeps them to itself.
return function(env)
  local given = env._daemon
  local inject, inject_payload, take_payload = given.inject, given.inject_payload, given.take_payload
  local error, find, match, time, type = error, string.find, string.match, os.time, type
  local concat, gsub, sub = table.concat, string.gsub, string.sub

  local DONE, UNMATCHED, NOT_RUN = 0, 1, 2  -- see plugin.py

  -- The key itself wins, and then the longest start of it that leads to a value. fields.py has the same rules.
  local function reach(from, key)
    local value = from[key]
    local start = value == nil and match(key, "^(.*)%.")
    while start do
      local inner = from[start]
      if type(inner) == "table" then value = reach(inner, sub(key, #start + 2)) end
      start = value == nil and match(start, "^(.*)%.")
    end
    return value
  end

  -- The position of the quote that closes the one at `from`.
  local function closing_quote(key, from)
    local stops, at = "[\\" .. sub(key, from, from) .. "]", from + 1
    while true do
      at = find(key, stops, at)
      if not at or sub(key, at, at) ~= "\\" then return at end
      at = at + 2
    end
  end

  -- `key` without the quotes around it, or around any of its parts.
  local function plain_key(key)
    local parts, from = {}, 1
    repeat
      local last = find(key, "^[\"']", from) and closing_quote(key, from)
      if last and (last == #key or sub(key, last + 1, last + 1) == ".") then
        parts[#parts + 1] = gsub(sub(key, from + 1, last - 1), "\\([\"'\\])", "%1")
      else
        last = (find(key, ".", from, true) or #key + 1) - 1
        parts[#parts + 1] = sub(key, from, last)
      end
      from = last + 2
    until last >= #key
    return concat(parts, ".")
  end

  -- `is_simple` says that the key has no dot.
  local function field(message, key, in_fields, is_simple)
    if in_fields then
      message = message.Fields
      if type(message) ~= "table" then return nil end
    end
    if is_simple then return message[key] end
    return reach(message, key)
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
  local COMPARE_LITERALLY = {
    ["=~"] = function(a, b) return find(a, b, 1, true) ~= nil end,
    ["!~"] = function(a, b) return find(a, b, 1, true) == nil end,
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
    local key, in_fields, kind = node.key, node.in_fields, type(value)
    local compare, is_simple = (node.is_literal and COMPARE_LITERALLY or COMPARE)[op], not find(key, ".", 1, true)
    return function(message)
      local actual = field(message, key, in_fields, is_simple)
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
    local key = inner or name
    local value = field(current, key, inner, true)
    if value ~= nil or not find(key, "[.\"']") then return value end
    return (field(current, find(key, "[\"']") and plain_key(key) or key, inner, false))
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
    return status > 0, type(text) == "string" and sub(text, 1, 1000) or "process_message() returned " .. status
  end

  function daemon.timer(ns, shutdown)
    settle()
    number, is_inside = 1, true
    if env.timer_event then env.timer_event(ns, shutdown) end
    is_inside, payload_before = false, nil
  end
end
