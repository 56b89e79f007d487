"""`luasup repl`."""

import atexit
import io
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from supervisor import Config, LuaSyntaxError, Sandbox, SandboxError, SandboxTerminated, templates
from supervisor.cli import exits
from supervisor.cli.console import Console, as_key, as_text, key_order, readable_json
from supervisor.cli.flags import sandbox_options
from supervisor.data.text import printable
from supervisor.host.syntax import never_run

_HELP = """\
Type an expression to see its value, or statements to run them. An unfinished entry goes on in the next line.
Globals last from entry to entry, and locals do not. Each entry has its own limits.
  Tab           completes a name
  Ctrl-C        drops the entry; if that is running, the sandbox is replaced by a new one
  exit, Ctrl-D  ends
"""
_KEYWORDS = """and break do else elseif end false for function goto if in local nil not or repeat return then true until
    while"""
_NAME = "[A-Za-z_][A-Za-z0-9_]*"
# What comes before the name, the tables that lead to it, and its start.
_BEING_TYPED = re.compile(rf"((?:.*\.\.)?)((?:{_NAME}\.)*(?:{_NAME}:)?)((?:{_NAME})?)")
_OWN_CHUNK = "Lua(_tools)"
_OWN_PLACE = re.compile(rf"{re.escape(_OWN_CHUNK)}:\d+: ")
_OWN_FRAME = re.compile(rf"(\n\t\[C].*){{0,3}}\n\t{re.escape(_OWN_CHUNK)}.*")  # and the built-ins that it calls
_ROOM_TO_LOOK = 100_000_000  # instructions: showing and completing must not cost the user the sandbox


@click.command("repl")
@sandbox_options
def repl_command(template: templates.Template, settings: dict[str, Any]) -> int:
    """Type Lua into a sandbox. Each entry has its own limits. Tab completes names; `help` says more."""
    shell, entry = _Shell(template, {"log_level": 7, **settings}), ""
    interactive = sys.stdin.isatty()
    if isinstance(sys.stdin, io.TextIOWrapper):
        sys.stdin.reconfigure(errors="surrogateescape")  # a Lua string may hold any bytes
    if interactive:
        _edit_lines(shell.completions)
    try:
        while True:
            try:
                entry += input((">> " if entry else "> ") if interactive else "") + "\n"
                command = shell.command_in(entry)
                if command == "help":
                    print(_HELP, end="", flush=True)
                elif command:
                    return exits.SUCCESS
                elif not shell.evaluate(entry):
                    continue
            except EOFError:
                if entry.strip():
                    exits.say("the last entry is unfinished")
                return exits.SCRIPT_ERROR if entry.strip() else exits.SUCCESS
            except KeyboardInterrupt:
                print(file=sys.stderr)
            entry = ""
            if not shell.sandbox.alive:
                exits.say("the sandbox is gone; starting a new one")
                shell.start()
    finally:
        shell.sandbox.close()


class _Shell:
    """A sandbox, and the functions of repl.lua in it. They are held by handle, and so are not in the env."""

    def __init__(self, template: templates.Template, settings: dict[str, Any]) -> None:
        settings = {**Config(**settings).explicit(), "supervisor.handles": True}
        self._config = config = Config(**settings)
        self._console = Console(sys.stdout.buffer, config)
        self._template = self._console.derive(template)
        tools = templates.Lua(Path(__file__).with_suffix(".lua").read_bytes())
        self._template.sets["_tools"] = templates.per_env(tools)
        limit = config["instruction_limit"]
        self._roomy: Any = {"instruction_limit": limit and max(limit, _ROOM_TO_LOOK)}
        self.start()

    def start(self) -> None:
        self.sandbox = Sandbox(self._template, self._config)
        tools = self.sandbox.execute("local t = _tools _tools = nil return t.run, t.outline, t.names")
        self._run, self._outline, self._names = tools

    def command_in(self, entry: str) -> str | None:
        """A global of the same name goes first."""
        found = re.fullmatch(r"\s*(help|exit|quit)(\(\))?\s*", entry)
        return found[1] if found and found[1] not in self._keys([], found[1]) else None

    def evaluate(self, entry: str) -> bool:
        """Run `entry` as an expression, or else as statements. False if it needs more lines."""
        sandbox, console = self.sandbox, self._console
        console.new_call()
        outlines, failure = [], None
        try:
            if (source := self._complete_source(entry)) is None:
                return False
            if self._run(source):
                outlines = self._outline(limits=self._roomy)
        except SandboxError as error:
            failure = error
        console.write(failure.output if isinstance(failure, SandboxTerminated) else sandbox.read_output())
        console.end_line()
        if outlines:
            texts = (as_text(each) if isinstance(each, str | bytes) else _drawn(each) for each in outlines)
            console.write("\t".join(texts).encode() + b"\n")
        if failure is not None:
            exits.report(_without_own_frames(failure))
        return True

    def completions(self, word: str) -> list[str]:
        found = _BEING_TYPED.fullmatch(word)
        if not found:
            return []
        head, path, start = found.groups()
        names = self._keys(re.findall(_NAME, path), start, only_functions=path.endswith(":"))
        names = {name for name in names if re.fullmatch(_NAME, name)} - set(_KEYWORDS.split())
        if not path:
            names |= {name for name in (*_KEYWORDS.split(), "help", "exit") if name.startswith(start)}
        return [head + path + name for name in sorted(names)]

    def _keys(self, path: list[str], start: str, only_functions: bool = False) -> set[str]:
        try:
            return set(map(printable, self._names(path, start, only_functions, limits=self._roomy)))
        except SandboxError:  # if the sandbox is gone, that is told after the entry
            return set()

    def _complete_source(self, entry: str) -> bytes | None:
        messages = []
        for form in ("return ", " "):
            source = (form + entry).encode(errors="surrogateescape")
            try:
                self.sandbox.execute(never_run(source, "stdin"), name="stdin")
                return source
            except LuaSyntaxError as error:
                messages.append(error.message)
                if form == " " and not any(text.rstrip("'").endswith("<eof>") for text in messages):
                    raise
        return None


def _without_own_frames(error: SandboxError) -> SandboxError:
    for field in ("message", "traceback"):
        if text := getattr(error, field, None):
            text = _OWN_PLACE.sub("", _OWN_FRAME.sub("", text))
            setattr(error, field, "" if text == "stack traceback:" else text)
    if getattr(error, "chunk", None) == _OWN_CHUNK:
        vars(error).update(chunk=None, line=None)
    error.args = (_OWN_PLACE.sub("", str(error)),)
    return error


def _drawn(outline: Any) -> str:
    """As `run` shows a result, with <text> for what JSON cannot hold. repl.lua says what an outline is."""
    if not isinstance(outline, list | dict):
        return readable_json(outline)
    if not outline:
        return "nil"
    first, *rest = outline
    if not isinstance(first, bool):
        return f"<{printable(first)}>"
    entries = sorted(zip(rest[::2], rest[1::2], strict=True), key=lambda entry: key_order(entry[0]))
    more = ["..."] if first else []
    if entries and all(type(key) is int and key == place for place, (key, _) in enumerate(entries, 1)):
        return "[" + ", ".join([*(_drawn(item) for _, item in entries), *more]) + "]"
    pairs = (f"{_drawn(key if isinstance(key, list) else as_key(key))}: {_drawn(item)}" for key, item in entries)
    return "{" + ", ".join([*pairs, *more]) + "}"


def _edit_lines(completions: Callable[[str], list[str]]) -> None:
    try:
        import readline
    except ImportError:
        return
    found: list[str] = []

    def complete(word: str, index: int) -> str | None:
        if index == 0:
            is_indent = not readline.get_line_buffer()[: readline.get_endidx()].strip()
            found[:] = ["  "] if is_indent else completions(word)
        return found[index] if index < len(found) else None

    readline.set_completer(complete)
    readline.set_completer_delims(" \t\n~#%^&*()-=+[]{}|;,<>/")  # after a quote, readline would add another
    readline.parse_and_bind("bind ^I rl_complete" if "libedit" in (readline.__doc__ or "") else "tab: complete")
    with suppress(OSError):
        folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "luasup"
        folder.mkdir(parents=True, exist_ok=True)
        history = folder / "history"
        history.touch(0o600)
        readline.set_history_length(1000)
        readline.read_history_file(history)
        atexit.register(readline.write_history_file, history)
