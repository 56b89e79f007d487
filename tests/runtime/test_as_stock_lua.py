"""Under `unprotected`, with every limit on, a script gets the results and the errors that stock lupa gives it."""

import itertools
import re
from importlib import import_module
from pathlib import Path

import pytest

from supervisor import templates
from supervisor.ipc import ENGINES

# The same on both sides. It runs a snippet, and writes down what came of it.
HARNESS = b"""
local compile, pcall, select, type, next, tostring = loadstring or load, pcall, select, type, next, tostring
local function show(value, depth)
  if type(value) == "string" then return string.format("%q", (string.gsub(value, "0x%x+", "0x"))) end
  if type(value) ~= "table" then return (string.gsub(tostring(value), ": .*", "")) end
  if value == _G or depth > 2 then return value == _G and "_G" or "{...}" end
  local parts = {}
  for key, item in next, value do parts[#parts + 1] = show(key, depth + 1) .. "=" .. show(item, depth + 1) end
  table.sort(parts)
  return "{" .. table.concat(parts, ",") .. "}"
end
local function show_all(...)
  local parts = {}
  for index = 1, select("#", ...) do parts[index] = show((select(index, ...)), 1) end
  return table.concat(parts, " ")
end
function try(source)
  local chunk, problem = compile(source, "=snippet")
  return chunk and show_all(pcall(chunk)) or problem
end
"""

# Every function that a limit or the template wraps, with good and bad arguments, called in each way.
WRAPPED = """pcall xpcall setmetatable debug.setmetatable unpack coroutine.resume coroutine.wrap coroutine.close
    coroutine.create getfenv setfenv load loadstring"""
VALUES = ["nil", "1", "'x'", "{}", "function() end", "coroutine.create(function() return 1 end)"]
FORMS = ["return {}({})", "local a, b = {}({}) return a, b", "return pcall({}, {})"]


def generated():
    arguments = ["", *VALUES, *map(", ".join, itertools.product(VALUES, VALUES))]
    for name, given, form in itertools.product(WRAPPED.split(), arguments, FORMS):
        changes_the_engine = name == "debug.setmetatable" and given.endswith(", {}") and not given.startswith("{}")
        if not changes_the_engine and (name, given) != ("setfenv", "1, {}"):
            yield form.format(name, given).replace(", )", ")")


def written():
    lines = Path(__file__).with_name("snippets.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def is_known(lua, line, theirs, ours):
    """The differences that docs/templates.md owns up to."""
    if re.search(r"\b(load|loadstring|[gs]etfenv)\b", line) and b"bad argument" in theirs + ours:
        takes_more = lua == "5.1" and re.search(r"\bload\b", line) and b"function expected" in theirs
        takes_less = lua == "luajit" and "loadstring" in line and b"string expected" in ours
        return takes_more or takes_less or (b"bad argument" in theirs and b"bad argument" in ours)
    if lua in ("5.2", "5.3") and theirs.replace(b"resume dead", b"resume non-suspended") == ours:
        return True
    return theirs.replace(b"'_G.", b"'") == ours.replace(b"'_G.", b"'")  # 5.2 takes either name, by chance


@pytest.mark.parametrize("snippets", [written, generated])
def test_results_and_errors_are_stock_luas(start, lua, snippets):
    stock = import_module(f"lupa.{ENGINES[lua]}").LuaRuntime(encoding=None)
    stock.execute(HARNESS, name="=harness")
    sandbox = start(templates.unprotected, lua=lua, binary=True, memory_limit="512MiB", instruction_limit=10**8)
    sandbox.execute(HARNESS, name="harness")
    outcomes = [(line, stock.globals()[b"try"](line.encode()), sandbox.call("try", line)) for line in snippets()]
    assert len(outcomes) > 90
    assert [outcome for outcome in outcomes if not is_known(lua, *outcome)] == []
