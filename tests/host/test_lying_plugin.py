"""What the host makes of a child that lies about a block of lines."""

import random
import struct

import pytest
from support import FUZZ_FACTOR
from test_lying_child import conversation

from supervisor import SandboxCrashed, ipc
from supervisor.daemon import jsontext
from supervisor.host.blocks import Audit, Digest, Fate
from supervisor.host.protocol import BatchResults

PAYLOAD = b'{"Fields":{"payload_name":"","payload_type":"txt"},"Payload":"%s","Type":"inject_payload"}\n'


def note(line, fate, text=b""):
    return struct.pack(">IBI", line, fate, len(text)) + text


def digest(lines=b"", **changes):
    fields = {"done": 3, "matched": 2, "unmatched": 1, "blank": 0, "notes": b"", "injected": lines.count(b"\n")}
    return ipc.frame(ipc.Digest(**{**fields, "size": len(lines), "lines": lines, "meters": None, **changes}))


def heard(*frames, request=None):
    """Of a block of three lines, under an inject_limit of 2 and an output_limit of 40."""
    audit = Audit(3, 0, 2, {"output_limit": 40, "message_limit": 1 << 20})
    talk = conversation(request or ipc.Block(0, 0, b"", []), BatchResults(3, None, audit))
    return [talk.receive(frame) for frame in frames][-1]


LIES = {
    "no line done": digest(done=0, matched=0, unmatched=0),
    "more done than given": digest(done=4, matched=3),
    "counts that fall short": digest(matched=1),
    "a negative count": digest(matched=4, unmatched=-1),
    "more failures than messages": digest(notes=b"".join(note(line, Fate.HAS_FAILED) for line in range(3))),
    "two notes for a line": digest(notes=2 * note(0, Fate.HAS_FAILED)),
    "a note past the end": digest(notes=note(3, Fate.HAS_FAILED)),
    "a note cut short": digest(notes=note(0, Fate.HAS_FAILED, b"text")[:-1]),
    "half a note": digest(notes=b"\0"),
    "an unknown fate": digest(notes=note(0, 99)),
    "going on after a stop": digest(notes=note(0, Fate.HAS_STOPPED)),
    "an error that is none": digest(notes=note(0, Fate.HAS_RAISED, ipc.encode(ipc.Ready({})))),
    "more than inject_limit": digest(5 * b"{}\n"),
    "lines of a call that was dropped": digest(3 * b"{}\n", notes=note(0, Fate.NO_STATUS)),
    "fewer lines than it says": digest(b"{}\n", injected=2),
    "more lines than it says": digest(2 * b"{}\n", injected=1),
    "lines that it does not count": digest(b"{}\n", injected=0),
    "a size beyond its lines": digest(b"{}\n", size=4),
    "no last line end": digest(b"{}", injected=1),
    "a blank line": digest(b"{}\n\n"),
    "an array": digest(b"[]\n"),
    "two objects on a line": digest(b"{}{}\n"),
    "two on one line and one on two": digest(b'{}{"a":{}\n}\n'),
    "an object over two lines": digest(b'{"a":[{}\n{}]}\n'),
    "a line end in a string": digest(b'{"a":"}\n{"}{}\n'),
    "no JSON": digest(b"{a}\n"),
    "NaN": digest(b'{"a":NaN}\n'),
    "a bad escape": digest(b'{"a":"\\x1b"}\n'),
    "half a surrogate pair": digest(b'{"a":"\\ud800"}\n'),
    "a carriage return": digest(b"{\r}\n"),
    **{
        f"an unescaped {text!r}": digest(b'{"a":"%s"}\n' % text)
        for text in (b"\x1b", b"\x7f", b"\xff", b"\xc3a\xa9", *map(str.encode, "\x85\u2028\u2029"))
    },
    **{
        f"line {at} over output_limit": digest(b"{}\n" * at + b'{"a":"%s"}\n' % (b"x" * 33) + b"{}\n" * (2 - at))
        for at in range(3)
    },
    "a payload over output_limit": digest(PAYLOAD % (b"x" * 4000)),
    "a call's reply": ipc.frame(ipc.Returned(0, False, None)),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_lie_about_a_block_is_a_crash(lie):
    with pytest.raises(SandboxCrashed, match="broke the protocol"):
        heard(LIES[lie])


def test_the_truth_gets_through():
    first, rest = b'{"a":"%s"}\n' % ("é" * 16).encode(), PAYLOAD % (b"\\u0000" * 40)
    frames = ipc.frame(ipc.Spill(first)), digest(rest + b"dropped", injected=2, size=len(first + rest))
    assert heard(*frames) == Digest(3, 2, 1, [], 2, (first + rest)[:-1])


def test_spilled_lines_are_bounded_and_only_for_a_block():
    with pytest.raises(SandboxCrashed, match="more lines than it may inject"):
        heard(*[ipc.frame(ipc.Spill(bytes(1 << 20)))] * 65)
    with pytest.raises(SandboxCrashed, match="not asked for"):
        heard(ipc.frame(ipc.Spill(b"{}\n")), request=ipc.Call("f", ()))


def test_fuzzed_lines_get_through_only_as_one_object_each():
    rng, passed = random.Random(0), 0
    for _ in range(3000 * FUZZ_FACTOR):
        data = bytearray(b'{"a":[{},"}"]}\n{"b":{"c":1}}\n{}\n')
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(2)] = rng.choice([*map(str.encode, '{}[]",:\\\n 1'), b"}\n{", b"", b"{}"])
        try:
            result = heard(digest(bytes(data)))
        except SandboxCrashed:
            continue
        passed += 1
        assert [type(jsontext.parse_strictly(line)) for line in result.lines.split(b"\n")] == [dict] * result.injected
    assert passed > 100
