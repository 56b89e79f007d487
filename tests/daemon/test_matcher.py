import logging
import random

import pytest
from support import FUZZ_FACTOR

from supervisor import Config, ConfigError, templates
from supervisor.daemon import matcher
from supervisor.daemon.catalog import Spec
from supervisor.daemon.plugin import DONE, UNMATCHED, Plugin

MESSAGE = {"Type": "a.b", "Severity": 3, "ok": True, "quote": "\"]] error('x') --", "Fields": {"x y": 1.5, "no": False}}
MESSAGE |= {"user": {"id": 7, "no": False}, "user agent": "curl/8 (x)"}


def matches(text, lua="5.4"):
    source = b"function process_message() return 0 end"
    spec = Spec("p", "", (), "p.lua", source, templates.plugin, Config(lua=lua, inject_limit=1), matcher.parse(text))
    plugin = Plugin(spec, None, b"", logging.getLogger())
    with plugin.sandbox:
        return {DONE: True, UNMATCHED: False}[plugin.process([MESSAGE])[0]]


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("TRUE", True),
        ("FALSE", False),
        ("Type == 'a.b' && Type != \"c\" && Type > 'a' && Type <= 'b'", True),
        ("Severity < 4 && Severity >= 3e0 && Severity != -1 && Severity < 9007199254740993", True),
        ("Fields[x y] == 1.5 && Fields[no] == FALSE && ok == TRUE && ok != FALSE", True),
        ("Fields[none] == NIL && Fields[no] != NIL && none == NIL", True),
        ("Type =~ '^a%.[%a]$' && Type !~ 'c'", True),
        (
            "Severity == '3' || Severity != '3' || Type < 1 || none != 1 || ok != 1",
            False,
        ),
        ("Severity =~ '3' || Severity !~ 'x'", False),
        ("user.id == 7 && user.no == FALSE && user.none == NIL && Type.x == NIL && 'user agent' > 'c'", True),
        ("""Type =~ '.'% && Type !~ '^a'% && "user agent" =~ "8 ("% && (Type =~ 'a.b' %)""", True),
        ("Type =~ 'a..'% || Type !~ 'a.b'% || Severity !~ 'x'%", False),
        ("TRUE || FALSE && FALSE", True),
        ("(TRUE || FALSE) && FALSE", False),
        ('''quote == "\\"]] error('x') --"''', True),
    ],
)
def test_matching(text, expected, lua):
    assert matches(text, lua) is expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "Type",
        "Type = 1",
        "Type == x",
        "1 == Type",
        "Type < NIL",
        "Type =~ 1",
        "(TRUE",
        "TRUE)",
        "TRUE &&",
        "a == 'x",
        "a == 1x",
        "a == 'x'%",
        "a =~ 'x'%%",
        "'a'",
    ]
    + [f"a =~ '{pattern}'" for pattern in ("[a", "%", "(", ")(", "%b", "%fa", "(a%1)")]
    + ["(" * 1000, "TRUE " * 5000],
    ids=lambda text: text[:20],
)
def test_a_bad_matcher_is_a_config_error(text):
    with pytest.raises(ConfigError, match="message_matcher"):
        matcher.parse(text)


def test_fuzzed_matchers_are_refused_or_run_cleanly():
    rng, accepted = random.Random(0), 0
    pieces = [*"()'\"\\[]%^ \0é", "&&", "||", "TRUE", "NIL", "Type", "Fields[", "=~", "==", "<", "1e999", "-", "9" * 30]
    for _ in range(4000 * FUZZ_FACTOR):
        text = list(rng.choice(["Type =~ 'a[.]%a' && (Fields[no] == NIL || Severity < 5)", "TRUE"]))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.randrange(3)] = [rng.choice(pieces)]
        try:
            matcher.parse("".join(text))
        except ConfigError:
            continue
        accepted += 1
        assert matches("".join(text)) in (True, False)
    assert accepted > 50
