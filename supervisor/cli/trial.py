"""For `luasup bench`: runs a plugin of the daemon over a file as the daemon would, but stores nothing."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import IO, Any, NamedTuple

from supervisor import Config, ConfigError, Usage, templates
from supervisor.cli.profiling import sampling
from supervisor.daemon import matcher
from supervisor.daemon.catalog import Broken, Catalog, Spec
from supervisor.daemon.chunks import BLOCK_BYTES, Block
from supervisor.daemon.plugin import Plugin
from supervisor.daemon.policy import DEFAULT_INJECT_LIMIT, Policy
from supervisor.daemon.reasons import reason_of
from supervisor.data.text import printable
from supervisor.host.blocks import Digest, Fate

_IDLE = b"function process_message() return 0 end"
_COUNTS = ("lines", "matched", "injected", "failures", "rejected")


class Trial(NamedTuple):
    counts: dict[str, int]
    seconds: dict[str, float]  # of each leg
    slowest: float  # block or timer, which no single call took longer than
    usage: Usage
    first_trouble: str | None


def load(path: Path, policy: Path | None, template: templates.Template | None, settings: dict[str, Any]) -> Spec:
    """From its config, or from a bare script. `settings` go over its own."""
    if path.suffix in (".cfg", ".toml"):
        path.stat()
        ignored = [policy] if policy else []
        entry = Catalog(path.parent, Policy.from_file(policy) if policy else Policy(), ignored).scan().get(path.stem)
        if not isinstance(entry, Spec):
            raise ConfigError(entry.reason if isinstance(entry, Broken) else f"{path} is no plugin's config")
    else:
        config = Config(inject_limit=DEFAULT_INJECT_LIMIT, message_matcher="TRUE")
        entry = Spec(path.stem, "", (), path.name, path.read_bytes(), templates.plugin, config, matcher.parse("TRUE"))
    config = Config(**entry.config.explicit() | settings)
    wanted = matcher.parse(str(config["message_matcher"]))
    return dataclasses.replace(entry, template=template or entry.template, config=config, matcher=wanted)


def run(spec: Spec, file: IO[bytes], is_json: bool, profile: Path | None, on_block: Callable[[int], None]) -> Trial:
    """The legs take turns, a block at a time. The overhead is a plugin that does nothing, behind the same matcher."""
    counts, seconds, slowest, trouble = Counter[str](), {"sandbox": 0.0, "overhead": 0.0}, 0.0, None
    with ExitStack() as stack:
        plugin, idle = (
            Plugin(each, None, b"", logging.getLogger("supervisor"), is_json or bool(spec.input))
            for each in (spec, dataclasses.replace(spec, source=_IDLE))
        )
        for each in (plugin, idle):
            stack.callback(each.sandbox.stop)
        stack.enter_context(sampling(plugin.sandbox, profile))

        def enter(digest: Digest, took: float, lines: list[bytes], place: str) -> None:
            nonlocal slowest, trouble
            slowest = max(slowest, took)
            for note in digest.notes:
                counts["rejected" if note.fate < Fate.HAS_FAILED and lines[note.line] else "failures"] += 1
                where = place or f"line {counts['lines'] + note.line + 1}"
                trouble = trouble or printable(f"{where}: {reason_of(note, lines[note.line], spec)}")
            counts["injected"] += digest.injected

        for lines in iter(lambda: [line.removesuffix(b"\n") for line in file.readlines(BLOCK_BYTES)], []):
            seconds["overhead"] += sum(took for _, took, _ in _work(idle, lines))
            for digest, took, rest in _work(plugin, lines):
                enter(digest, took, rest, "")
                seconds["sandbox"] += took
                counts.update(lines=digest.done, matched=digest.matched)
            on_block(sum(map(len, lines)) + len(lines))
        began = perf_counter()
        enter(plugin.timer(shutdown=True), perf_counter() - began, [b""], "timer_event")
        return Trial({key: counts[key] for key in _COUNTS}, seconds, slowest, plugin.sandbox.usage, trouble)


def _work(plugin: Plugin, lines: list[bytes]) -> Iterator[tuple[Digest, float, list[bytes]]]:
    """Each digest, its seconds, and the lines from its first on."""
    while lines:
        block, began = Block.of(lines), perf_counter()
        digest = plugin.process(block)
        yield digest, perf_counter() - began, lines
        lines = lines[digest.done :]
