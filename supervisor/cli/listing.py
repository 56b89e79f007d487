"""`luasup templates`."""

import click

from supervisor import Sandbox, templates
from supervisor.cli import exits
from supervisor.data.text import printable
from supervisor.ipc import ENGINES
from supervisor.templates.lookup import find_template

_SUMMARIES = {
    "unprotected": "the whole standard library; only the kernel's wall and the limits stand",
    "restricted": "what can only compute: no loading, metatables, files or debug",
    "protected": "restricted, plus require, load for text, and metatables for tables",
    "standard": "protected, plus what ordinary libraries need; the one to start with",
    "plugin": "like protected, with the libraries by require, as in Mozilla's lua_sandbox",
    "minimal": "a short list of functions, for rules and formulas",
}

_LIST_NAMES = templates.Lua("""function(env)
    return function()
        local names, seen = {}, { [env] = true }
        local function walk(holder, prefix, suffix)
            for key, value in next, holder do
                local name = prefix .. tostring(key)
                names[#names + 1] = name .. suffix
                if type(value) == "table" and not seen[value] and not string.find(name, "^package%.") then
                    seen[value] = true
                    walk(value, name .. ".", suffix)
                end
            end
        end
        env._list_names = nil
        walk(env, "", "")
        local modules = "bit bit32 circular_buffer coroutine debug hyperloglog io jit json math os string table utf8"
        for name in string.gmatch(modules, "%S+") do
            if env[name] == nil then
                local ok, library = pcall(env.require, name)
                if ok then walk({ [name] = library }, "", " (by require)") end
            end
        end
        return names
    end
end""")


@click.command("templates")
@click.argument("name", required=False)
@click.option("--lua", type=click.Choice(list(ENGINES)), default="5.4", help="The engine; 5.4 by default.")
@click.option("--against", metavar="OTHER", help="Show only what NAME has (+) and lacks (-) beside OTHER.")
def templates_command(name: str | None, lua: str, against: str | None) -> int:
    """List the presets, or the names in a sandbox of the template NAME."""
    if name is None:
        if against:
            raise click.UsageError("--against needs a template to compare: luasup templates NAME --against OTHER")
        lines = [f"{preset:<13}{summary}" for preset, summary in _SUMMARIES.items()]
    elif against is None:
        lines = sorted(_names(name, lua))
    else:
        own, other = ({line.removesuffix(" (by require)") for line in _names(which, lua)} for which in (name, against))
        lines = [f"{'+' if line in own else '-'} {line}" for line in sorted(own ^ other)]
    for line in lines:
        print(line)
    return exits.SUCCESS


def _names(name: str, lua: str) -> set[str]:
    template = templates.extend(find_template(name))
    template.sets["_list_names"] = templates.per_env(_LIST_NAMES)
    with Sandbox(template, {"lua": lua, "instruction_limit": 0}) as sandbox:
        return set(map(printable, sandbox.call("_list_names")))
