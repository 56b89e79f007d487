"""Runs a plugin of the daemon without a daemon."""

import json
import logging

from supervisor import Config, templates
from supervisor.daemon import matcher
from supervisor.daemon.catalog import Spec
from supervisor.daemon.chunks import Block
from supervisor.daemon.plugin import Plugin
from supervisor.daemon.reasons import reason_of


class Bench(Plugin):
    def __init__(self, source, lua="5.4", wanted="TRUE", is_json=True, template=templates.plugin, **settings):
        config = Config(**{"lua": lua, "inject_limit": 100, **settings})
        spec = Spec("p", "", (), "p.lua", source.encode(), template, config, matcher.parse(wanted))
        super().__init__(spec, None, b"", logging.getLogger("supervisor"), is_json)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sandbox.stop()

    def run(self, *lines):
        """Returns the injected lines. `reasons` then has one for each line that did not go well, by index."""
        lines = [line if isinstance(line, bytes) else json.dumps(line).encode() for line in lines]
        injected, done, self.reasons, self.matched = [], 0, {}, 0
        while done < len(lines):
            digest = self.process(Block.of(lines[done:]))
            for note in digest.notes:
                self.reasons[done + note.line] = reason_of(note, lines[done + note.line], self.spec)
            injected += digest.lines.split(b"\n") if digest.injected else []
            done, self.matched = done + digest.done, self.matched + digest.matched
        return injected

    def values(self, *lines):
        injected = self.run(*lines)
        assert self.reasons == {}
        return [json.loads(line) for line in injected]
