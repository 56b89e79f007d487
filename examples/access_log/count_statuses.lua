-- Counts access log lines by status, with an LPeg grammar for the Common Log Format.
local lpeg = require "lpeg"
local P, R, Cg, Ct = lpeg.P, lpeg.R, lpeg.Cg, lpeg.Ct

local word = (1 - P(" ")) ^ 1
local time = "[" * (1 - P("]")) ^ 1 * "]"
local quoted = '"' * (P('\\"') + (1 - P('"'))) ^ 0 * '"'
local status = Cg(R("15") * R("09") * R("09"), "status")
local line = Ct(word * " " * word * " " * word * " " * time * " " * quoted * " " * status * " " * word)

_PRESERVATION_VERSION = 1
counts = {}

function count(text)
  local entry = line:match(text)
  local key = entry and entry.status or "malformed"
  counts[key] = (counts[key] or 0) + 1
end
