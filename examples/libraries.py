"""Penlight and dkjson, unchanged, under `standard`. Debian has them as lua-penlight and lua-dkjson."""

from supervisor import Sandbox, templates

SOURCE = """
local stringx, dkjson = require "pl.stringx", require "dkjson"

function words(text) return dkjson.encode(stringx.split(text)) end
"""

if __name__ == "__main__":
    with Sandbox(templates.standard, {"path": "/usr/share/lua/5.4/?.lua"}, source=SOURCE) as sandbox:
        print(sandbox.call("words", "safe and working"))
