"""A derivative of `protected` under which dkjson and Penlight work.

luasup repl --template examples.libraries:template --set 'path=/usr/share/lua/5.4/?.lua'
"""

from supervisor import templates

template = templates.new(templates.protected)

# Both ask for the metatable of any value. Answering nil keeps the one that strings share out of reach.
template.sets["getmetatable"] = templates.Lua("function(v) if type(v) == 'table' then return getmetatable(v) end end")

# While it loads, Penlight reads package.config and io.stdout. It gets a constant and an empty table.
template.sets["package.config"] = "/\n;\n?\n!\n-\n"
template.sets["io"] = {}
