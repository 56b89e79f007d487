"""Parses a `message_matcher` into plain data, which plugin.lua evaluates. No part of it ever becomes Lua source.

A node is `{"op": "const", "value": v}`, `{"op": "&&" | "||", "terms": [...]}`, or a comparison
`{"op": "==", "key": "Type", "in_fields": False, "value": v}`, where NIL is an absent value. One whose pattern is
to be taken literally also has `"is_literal": True`.
"""

import re
from typing import Any, NoReturn

from supervisor import ConfigError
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
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "=~", "!~")
_SET = r"\[\^?+(?:%.|[^%])(?:%.|[^\]%])*+\]"
_PATTERN_ITEM = re.compile(rf"%b..|%f{_SET}|%[^bf]|{_SET}|[^%\[]", re.DOTALL)

Node = dict[str, Any]


def parse(text: str) -> Node:
    if len(text) > LONGEST:
        raise ConfigError(f"message_matcher is longer than {LONGEST} characters")
    parser = _Parser(text)
    node = parser.alternatives(0)
    if parser.kind != "end":
        parser.fail("&&, || or the end")
    return node


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._end = text, 0
        self._advance()

    def alternatives(self, depth: int) -> Node:
        groups = [[self._term(depth)]]
        while self.kind == "sign" and self._token in ("&&", "||"):
            if self._advance() == "||":
                groups.append([])
            groups[-1].append(self._term(depth))
        return _joined("||", [_joined("&&", terms) for terms in groups])

    def fail(self, expected: str) -> NoReturn:
        found = repr(self._text[self._start : self._start + 20]) if self.kind != "end" else "the end"
        raise ConfigError(f"message_matcher: expected {expected} at column {self._start + 1}, found {found}")

    def _term(self, depth: int) -> Node:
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
            return {"op": "const", "value": self._advance() == "TRUE"}
        if self.kind not in ("word", "path", "string", "field") or (self.kind, self._token) == ("word", "NIL"):
            self.fail("a key, Fields[name], TRUE or FALSE")
        node = {"in_fields": self.kind == "field", "key": plain_key(self._advance())}
        if self.kind != "sign" or self._token not in _COMPARISONS:
            self.fail(f"one of {' '.join(_COMPARISONS)}")
        node["op"] = self._advance()
        if node["op"] in ("=~", "!~") and self.kind == "string" and self._text[self._end :].lstrip().startswith("%"):
            node["value"], node["is_literal"] = unquote(self._advance()), True
        else:
            node["value"] = self._value(node["op"])
        self._advance()
        return node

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


def _joined(op: str, terms: list[Node]) -> Node:
    return terms[0] if len(terms) == 1 else {"op": op, "terms": terms}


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
