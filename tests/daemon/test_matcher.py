import random

import pytest
from plugins import Bench
from support import FUZZ_FACTOR

from supervisor import ConfigError
from supervisor.daemon import matcher

MESSAGE = {"Type": "a.b", "Severity": 3, "ok": True, "quote": "\"]] error('x') --", "Fields": {"x y": 1.5, "no": False}}
MESSAGE |= {"user": {"id": 7, "no": False}, "user agent": "curl/8 (x)"}


def matches(text, lua="5.4"):
    with Bench("function process_message() return 0 end", lua, text) as plugin:
        plugin.values(MESSAGE)
    return bool(plugin.matched)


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


def test_fuzzed_groups_follow_the_model():
    rng, names = random.Random(0), "abcd"

    def group(depth):
        terms = [
            f"({group(depth + 1)})" if depth < 3 and rng.random() < 0.3 else term() for _ in range(rng.randint(1, 4))
        ]
        return "".join(f"{rng.choice([' && ', ' || ']) if index else ''}{text}" for index, text in enumerate(terms))

    def term():
        return rng.choice([f"{name} == 1" for name in names] * 3 + ["TRUE", "FALSE"])

    messages = [{name: number >> bit & 1 for bit, name in enumerate(names)} for number in range(16)]
    for _ in range(40 * FUZZ_FACTOR):
        text = group(0)
        python = text.replace("&&", "and").replace("||", "or").replace("TRUE", "True").replace("FALSE", "False")
        with Bench("function process_message(m) inject_message(m) return 0 end", wanted=text) as plugin:
            assert plugin.values(*messages) == [message for message in messages if eval(python, {}, message)], text


@pytest.mark.parametrize(("lua", "exact"), [("5.1", False), ("5.4", True)])
def test_numbers_compare_as_the_engine_holds_them(lua, exact):
    lines = [b'{"n": 9007199254740993}', b'{"n": 9007199254740992.0}', b'{"n": NaN}', b'{"n": 1, "n": null}']
    for wanted, count in (("n > 9007199254740992", exact), ("n != 9007199254740992", 1 + exact), ("n == NIL", 1)):
        with Bench("function process_message() return 0 end", lua, wanted) as plugin:
            assert (plugin.run(*lines), plugin.matched) == ([], count)
