"""Puts into words why a line was rejected, or what a plugin said of it."""

from supervisor import LuaError
from supervisor.daemon import jsontext
from supervisor.daemon.catalog import Spec
from supervisor.daemon.plugin import describe
from supervisor.data.text import printable
from supervisor.data.values import MAX_DEPTH
from supervisor.host.blocks import Fate, Note


def reason_of(note: Note, line: bytes, spec: Spec) -> str:
    if isinstance(note.detail, LuaError):
        return describe(note.detail, spec.filename)[:2000]
    match note.fate:
        case Fate.MALFORMED:
            return f"the line is not a JSON object: {_fault_in(line)}"
        case Fate.TOO_DEEP:
            return f"the line is nested more than {MAX_DEPTH} deep"
        case Fate.TOO_LARGE:
            return f"the message is larger than message_limit ({spec.config['message_limit']} bytes)"
        case Fate.TOO_LONG:
            return f"the line is longer than input_limit ({spec.config['input_limit']} bytes)"
        case Fate.NO_STATUS:
            return f"{printable(spec.filename)}: process_message() must return a numeric status"
    return printable(note.detail)


def _fault_in(line: bytes) -> str:
    try:
        jsontext.parse_leniently(line.removeprefix(jsontext.BOM))
    except ValueError as error:
        return str(error)
    return "so the plugin's sandbox says"
