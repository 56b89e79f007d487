-- The module `circular_buffer`: headers, annotations, output and the saved form. The numbers are in core/cbuf.c.
-- Returns what opens it; see builtins.lua.
local std, core = ...
local G = std.library
local error, next, setmetatable, tonumber, type = G.error, G.next, G.setmetatable, G.tonumber, G.type
local format, gsub, rep, sub = G.string.format, G.string.gsub, G.string.rep, G.string.sub
local concat, floor, sort, real_metatable = G.table.concat, G.math.floor, G.table.sort, G.debug.getmetatable

local HEADER = '{"time":%.0f,"rows":%.0f,"columns":%.0f,"seconds_per_row":%.0f,"column_info":[%s],"annotations":[%s]}\n'
local COLUMN = '{"name":"%s","unit":"%s","aggregation":"%s"}'
local ANNOTATION = '{"x":%.0f,"col":%.0f,"shortText":"%s","text":%s}'

return function(metatable)
  local AGGREGATIONS = { sum = 0, min = 1, max = 2, none = 3 }  -- as in cbuf.c
  local methods, ring = core.open_cbuf(metatable)
  local configuration = methods.get_configuration

  -- By buffer: `headers` by column, `columns` for their JSON, `annotations` by second and column, and `is_delta`.
  local details = setmetatable({}, { __mode = "k" })

  local function refuse(position, name, problem, further)
    error("bad argument #" .. position .. " to '" .. name .. "' (" .. problem .. ")", 3 + (further or 0))
  end

  local function details_of(buffer, name)
    local found = details[buffer]
    if found then return found end
    if real_metatable(buffer) ~= metatable then error("calling '" .. name .. "' on bad self", 3) end
    details[buffer] = { headers = {}, columns = {}, annotations = {}, until_pruning = 16, is_delta = false }
    return details[buffer]
  end

  local function check_column(buffer, column, position, name)
    local number, _, count = tonumber(column), configuration(buffer)
    if not (number and number >= 1 and number < count + 1) then refuse(position, name, "column out of range", 1) end
    return floor(number)
  end

  function methods.set_header(buffer, column, name, unit, aggregation)
    local own = details_of(buffer, "set_header")
    column, unit, aggregation = check_column(buffer, column, 1, "set_header"), unit or "count", aggregation or "sum"
    if type(name) ~= "string" then std.expect(name, "string", 2, "set_header") end
    if type(unit) ~= "string" then std.expect(unit, "string", 3, "set_header") end
    if not AGGREGATIONS[aggregation] then refuse(4, "set_header", "'sum', 'min', 'max' or 'none' expected") end
    name, unit = gsub(sub(name, 1, 15), "%W", "_"), gsub(sub(unit, 1, 7), "[^%w/*]", "_")
    ring.aggregate(buffer, column, AGGREGATIONS[aggregation])
    own.headers[column], own.columns[column .. ""] = { name, unit, aggregation }, format(COLUMN, name, unit, aggregation)
    return column
  end

  function methods.get_header(buffer, column)
    local own = details_of(buffer, "get_header")
    column = check_column(buffer, column, 1, "get_header")
    local header = own.headers[column]
    if header then return header[1], header[2], header[3] end
    return "Column_" .. column, "count", "sum"
  end

  function methods.format(buffer, name)
    local own = details_of(buffer, "format")
    if name ~= "cbuf" and name ~= "cbufd" then refuse(1, "format", "'cbuf' or 'cbufd' expected") end
    own.is_delta = name == "cbufd"
    return buffer
  end

  -- Forgets the annotations of rows that are gone, and returns the keys of the others.
  local function prune(buffer, own)
    local oldest, keys = ring.row_start(buffer), {}
    for key, annotation in next, own.annotations do
      if annotation.second < oldest then own.annotations[key] = nil else keys[#keys + 1] = key end
    end
    own.until_pruning = #keys + 16
    return keys
  end

  function methods.annotate(buffer, ns, column, kind, text, is_delta)
    local own = details_of(buffer, "annotate")
    if not tonumber(ns) then std.expect(ns, "number", 1, "annotate") end
    column = check_column(buffer, column, 2, "annotate")
    if kind ~= "info" and kind ~= "alert" then refuse(3, "annotate", "'info' or 'alert' expected") end
    if type(text) ~= "string" then std.expect(text, "string", 4, "annotate") end
    if is_delta ~= nil then std.expect(is_delta, "boolean", 5, "annotate") end
    local second = ring.row_start(buffer, ns)
    if not second then return end
    own.annotations[second * 256 + column - 1] = {
      second = second, column = column, kind = kind, text = text .. "", is_delta = is_delta ~= false,
    }
    own.until_pruning = own.until_pruning - 1
    if own.until_pruning == 0 then prune(buffer, own) end
  end

  -- With no loop in Lua: each column gets a mark with its number, which is replaced by its header or else the default.
  local function column_info(own, count)
    local marks = sub(gsub(rep("x", count), "()x", ",<%1>"), 2)
    return (gsub(gsub(marks, "<(%d+)>", own.columns), "<(%d+)>", format(COLUMN, "Column_%1", "count", "sum")))
  end

  -- Deltas are forgotten only once their text is known to fit.
  function metatable.__output(buffer)
    local own, shown = details_of(buffer, "output"), {}
    local keys = prune(buffer, own)
    sort(keys)
    for index = 1, #keys do
      local one = own.annotations[keys[index]]
      if one.is_delta or not own.is_delta then
        local letter = sub(one.kind, 1, 1)
        shown[#shown + 1] = format(ANNOTATION, one.second * 1000, one.column, letter, core.json_encode(one.text))
      end
    end
    local rows, columns, seconds = configuration(buffer)
    local start, info = ring.row_start(buffer), column_info(own, columns)
    local header = format(HEADER, start, rows, columns, seconds, info, concat(shown, ","))
    local body, room = ring.render(buffer, own.is_delta)
    if body == "" and not shown[1] then return nil end
    if #header + #body > room then error("output_limit exceeded", 3) end
    if own.is_delta then
      methods.reset_delta(buffer)
      for index = 1, #keys do own.annotations[keys[index]].is_delta = false end
    end
    return header .. body
  end

  metatable.__index = methods
  local class = { module = { new = ring.new, version = function() return "1.0.0" end } }

  function class.record(buffer)
    local own, rows, columns, seconds = details[buffer] or {}, configuration(buffer)
    return {
      rows = rows, columns = columns, seconds_per_row = seconds, text = ring.tostring(buffer),
      headers = own.headers, annotations = own.annotations, is_delta = own.is_delta,
    }
  end

  function class.fits(buffer, record)
    local rows, columns, seconds = configuration(buffer)
    return rows == record.rows and columns == record.columns and seconds == record.seconds_per_row
  end

  -- Each cell takes two bytes of the text at least, so a short record cannot ask for a large buffer.
  function class.new(record)
    if record.rows * 1.0 * record.columns * 2 > #record.text then error("too few values") end
    return ring.new(record.rows, record.columns, record.seconds_per_row)
  end

  -- Through the methods, since they check everything.
  function class.fill(buffer, record)
    for column in next, details_of(buffer).headers do ring.aggregate(buffer, column, AGGREGATIONS.sum) end
    details[buffer] = nil
    methods.fromstring(buffer, record.text)
    methods.format(buffer, record.is_delta and "cbufd" or "cbuf")
    for column, header in next, record.headers or {} do methods.set_header(buffer, column, header[1], header[2], header[3]) end
    for _, one in next, record.annotations or {} do
      methods.annotate(buffer, one.second * 1e9, one.column, one.kind, one.text, one.is_delta)
    end
  end

  return class
end
