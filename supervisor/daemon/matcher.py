"""Compiles a `message_matcher` into plain data, which runtime/core/matcher.c runs. No part of it becomes Lua source."""

import json
import re
from typing import Any, NamedTuple, NoReturn

from supervisor import ConfigError, ipc
from supervisor.daemon.fields import QUOTED, plain_key, unquote

LONGEST, DEEPEST = 8192, 32

_PART = rf"(?:{QUOTED}|[\w@-]++)"
_TOKEN = re.compile(
    rf"""(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])
      | Fields\[(?P<field>(?:(?:{QUOTED}|[^\].]*+)\.)*+(?:{QUOTED})(?=\])|[^\]]+)\]
      | (?P<path>(?=[A-Za-z_@"']){_PART}(?:\.{_PART})++)(?![.])
      | (?P<word>[A-Za-z_@][\w@.-]*)
      | (?P<string>{QUOTED})
      | (?P<sign>==|!=|<=|>=|=~|!~|&&|\|\||[<>()%])""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_CONSTANTS = {"TRUE": True, "FALSE": False, "NIL": None}
_LESS, _EQUAL, _GREATER, _UNORDERED, _FOUND, _NOT_FOUND, _LITERAL = (1 << bit for bit in range(7))
_COMPARISONS = {
    "==": _EQUAL,
    "!=": _LESS | _GREATER | _UNORDERED,
    "<": _LESS,
    "<=": _LESS | _EQUAL,
    ">": _GREATER,
    ">=": _GREATER | _EQUAL,
    "=~": _FOUND,
    "!~": _NOT_FOUND,
}
_SET = r"\[\^?+(?:%.|[^%])(?:%.|[^\]%])*+\]"
_PATTERN_ITEM = re.compile(rf"%b..|%f{_SET}|%[^bf]|{_SET}|[^%\[]", re.DOTALL)


class _Joined(NamedTuple):
    is_conjunction: bool
    terms: "list[_Node]"


_Node = bool | ipc.Comparison | _Joined


def parse(text: str) -> ipc.Matcher:
    if len(text) > LONGEST:
        raise ConfigError(f"message_matcher is longer than {LONGEST} characters")
    parser = _Parser(text)
    node = parser.alternatives(0)
    if parser.kind != "end":
        parser.fail("&&, || or the end")
    backwards: list[ipc.Comparison] = []
    first = _lay_out(node, 0, -1, backwards)
    count = len(backwards)
    for comparison in backwards:
        comparison.if_true, comparison.if_false = count - comparison.if_true, count - comparison.if_false
    return ipc.Matcher(count - first, backwards[::-1])


def _lay_out(node: _Node, if_true: int, if_false: int, backwards: list[ipc.Comparison]) -> int:
    """Returns where it begins. Places count back from the end, where 0 accepts the message and -1 refuses it."""
    if isinstance(node, bool):
        return if_true if node else if_false
    if isinstance(node, ipc.Comparison):
        node.if_true, node.if_false = if_true, if_false
        backwards.append(node)
        return len(backwards)
    for term in reversed(node.terms):
        start = _lay_out(term, if_true, if_false, backwards)
        if_true, if_false = (start, if_false) if node.is_conjunction else (if_true, start)
    return start


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._end = text, 0
        self._advance()

    def alternatives(self, depth: int) -> _Node:
        groups = [[self._term(depth)]]
        while self.kind == "sign" and self._token in ("&&", "||"):
            if self._advance() == "||":
                groups.append([])
            groups[-1].append(self._term(depth))
        return _Joined(False, [_Joined(True, terms) for terms in groups])

    def fail(self, expected: str) -> NoReturn:
        found = repr(self._text[self._start : self._start + 20]) if self.kind != "end" else "the end"
        raise ConfigError(f"message_matcher: expected {expected} at column {self._start + 1}, found {found}")

    def _term(self, depth: int) -> _Node:
        if (self.kind, self._token) == ("sign", "("):
            if depth == DEEPEST:
                raise ConfigError(f"message_matcher has parentheses more than {DEEPEST} deep")
            self._advance()
            node = self.alternatives(depth + 1)
            if (self.kind, self._token) != ("sign", ")"):
                self.fail("a closing parenthesis")
            self._advance()
            return node
        if self.kind == "word" and self._token in ("TRUE", "FALSE"):
            return self._advance() == "TRUE"
        if self.kind not in ("word", "path", "string", "field") or (self.kind, self._token) == ("word", "NIL"):
            self.fail("a key, Fields[name], TRUE or FALSE")
        is_in_fields, key = self.kind == "field", plain_key(self._advance())
        if self.kind != "sign" or self._token not in _COMPARISONS:
            self.fail(f"one of {' '.join(_COMPARISONS)}")
        op = self._advance()
        if op in ("=~", "!~") and self.kind == "string" and self._text[self._end :].lstrip().startswith("%"):
            accepted, value = _COMPARISONS[op] | _LITERAL, unquote(self._advance())
        else:
            accepted, value = _COMPARISONS[op], self._value(op)
        self._advance()
        return ipc.Comparison(_bytes(key), is_in_fields, accepted, _bytes(json.dumps(value, ensure_ascii=False)), 0, 0)

    def _value(self, op: str) -> Any:
        if self.kind == "string":
            text = unquote(self._token)
            if op in ("=~", "!~") and not _is_lua_pattern(text):
                self.fail("a well-formed Lua pattern, or one with % after its quotes to be taken literally,")
            return text
        if op in ("=~", "!~"):
            self.fail("a quoted pattern")
        if self.kind == "number":
            is_exact = len(self._token) <= 20 and self._token.lstrip("+-").isdigit()
            return int(self._token) if is_exact and abs(int(self._token)) < 1 << 63 else float(self._token)
        if op not in ("==", "!="):
            self.fail("a quoted string or a number")
        if self.kind != "word" or self._token not in _CONSTANTS:
            self.fail("a quoted string, a number, TRUE, FALSE or NIL")
        return _CONSTANTS[self._token]

    def _advance(self) -> str:
        """Move to the next token, and return the one that was current."""
        passed: str = getattr(self, "_token", "")
        self._start = len(self._text) - len(self._text[self._end :].lstrip())
        match = _TOKEN.match(self._text, self._start)
        self.kind = str(match.lastgroup) if match else "end" if self._start == len(self._text) else "unknown"
        self._token, self._end = (match[self.kind], match.end()) if match else ("", self._start)
        return passed


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _is_lua_pattern(pattern: str) -> bool:
    """Lua would find the fault only when a message got that far into the pattern."""
    offset = captures = 0
    unclosed: list[int] = []
    while item := _PATTERN_ITEM.match(pattern, offset):
        if item[0] == "(":
            captures += 1
            unclosed.append(captures)
        elif item[0] == ")":
            if not unclosed:
                return False
            unclosed.pop()
        elif re.fullmatch("%[0-9]", item[0]) and int(item[0][1]) not in set(range(1, captures + 1)) - set(unclosed):
            return False
        offset = item.end()
    return offset == len(pattern) and not unclosed and captures <= 32
