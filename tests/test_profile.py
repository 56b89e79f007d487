"""`sandbox.profile()` and `--profile`."""

import asyncio
import json
import random
import struct
import time
from xml.etree import ElementTree

import pytest
from support import BACKTRACK, luasup, until_placed, wait_until, write

from supervisor import AsyncSandbox, LimitExceeded, Profile, Sandbox, SandboxError, templates
from supervisor.host import flames, profiles

# Both loops are the same code. They take turns, so that a change in the machine's speed falls on both.
SPLIT = """local function hot(n)
  local x = 0 for i = 1, 9 * n do x = x + i % 7 end return x
end
local function cold(n)
  local x = 0 for i = 1, n do x = x + i % 7 end return x
end
function work(seconds)
  local stop = os.clock() + (tonumber(seconds) or 0.1)
  while os.clock() < stop do hot(math.random(3000)) cold(math.random(3000)) end
end
function process_message() work(0.05) return 0 end
"""
ROOMY = {"instruction_limit": 10**11, "time_limit": 30}
SVG = "{http://www.w3.org/2000/svg}"


def shares(rows):
    return {(row.name, row.line): row.share for row in rows}


def test_a_split_of_90_to_10_is_found(start, lua):
    sandbox = start(templates.unprotected, lua=lua, source=SPLIT, **ROOMY)
    with sandbox.profile() as profile:
        sandbox.call("work", 0.25)
    assert (type(profile), profile.functions[0].name, profile.lines[0].chunk) == (Profile, "hot", "script")
    assert sum(row.share for row in profile.lines) == pytest.approx(1)
    for found, hot, cold in ((shares(profile.functions), 1, 4), (shares(profile.lines), 2, 5)):
        assert (found["hot", hot], found["cold", cold]) == pytest.approx((0.9, 0.1), abs=0.1)


def test_it_works_under_asyncio_in_coroutines_and_with_no_hook():
    async def main():
        async with AsyncSandbox(templates.unprotected, {"instruction_limit": 0}, source=SPLIT) as sandbox:
            with sandbox.profile() as first:
                await sandbox.execute("coroutine.wrap(work)(0.1)")
            async with sandbox.profile() as second:
                await asyncio.sleep(0.02)
            return first, second

    first, second = asyncio.run(main())
    assert (first.functions[0].name, second.functions, second.seconds) == ("hot", [], 0)


def test_calls_far_shorter_than_a_sample_add_up(start):
    sandbox = start(source="function small()\n for i = 1, 300 do end\nend")
    with sandbox.profile() as profile:
        for _ in range(10_000):
            sandbox.call("small")
    assert (profile.lines[0].name, profile.lines[0].line) == ("small", 2)


def test_builtin_and_host_functions_count_for_the_line_that_calls_them(start):
    sandbox = start(functions={"slow": lambda: time.sleep(0.05)})
    with sandbox.profile() as profile:
        sandbox.execute("slow()\nlocal _ = ('a'):rep(22):find(('a*'):rep(7) .. 'b')\nreturn 1")
    assert {row.line for row in profile.lines if row.share > 0.02} == {1, 2}


def test_it_reports_when_limits_end_the_run_and_outlasts_a_restart(patience):
    source = f"function stuck()\n local _ = {BACKTRACK}\nend\nfunction spin() while true do end end"
    sandbox = Sandbox(templates.protected, {"instruction_limit": 2 * 10**7}, source=source, restart=True)
    with sandbox, sandbox.profile() as profile:
        with pytest.raises(LimitExceeded, match="time_limit"):
            sandbox.call("stuck", limits={"time_limit": 0.15})
        with pytest.raises(LimitExceeded, match="instruction_limit"):
            sandbox.call("spin")
    assert set(shares(profile.lines)) == {("stuck", 2), ("spin", 4)}


def test_it_hardly_changes_the_count_of_instructions(start, lua):
    sandbox = start(lua=lua, source="function f() for i = 1, 1e7 do end end", **ROOMY)
    sandbox.call("f")
    plain = sandbox.usage.instructions.current
    with sandbox.profile():
        sandbox.call("f")
    assert sandbox.usage.instructions.current == pytest.approx(plain, rel=0.02)


def test_a_full_tree_is_said(start):
    code = """local function a(n) if n == 0 then for i = 1, 1e5 do end else _G['f' .. math.random(2)](n - 1) end end
    function f1(n) a(n) end
    function f2(n) a(n) end
    function go() for i = 1, 50 do a(48) end end"""
    sandbox = start(templates.unprotected, **ROOMY)
    sandbox.execute(code, name="x" * 300)
    with pytest.warns(RuntimeWarning, match="leaves out"), sandbox.profile() as profile:
        wait_until(lambda: sandbox.call("go") or sandbox._session.child.page.watch().lost)
    assert profile.functions[0].name == "a"


def test_names_stay_text_in_both_files(start, tmp_path):
    name, sandbox = "</title><script>alert(1)</script>&\x1b", start(**ROOMY)
    with sandbox.profile() as profile:
        sandbox.execute(f"local t = {{}} t['{name}'] = function() for i = 1, 1e7 do end end t['{name}']()", name="<b>")
    shown = name.replace("\x1b", "\\x1b")
    profile.save(tmp_path / "a.svg")
    root = ElementTree.parse(tmp_path / "a.svg").getroot()
    assert {node.tag.removeprefix(SVG) for node in root.iter()} == {"svg", "title", "style", "g", "rect", "text"}
    assert any(node.text.startswith(f"{shown} (<b>:1): ") for node in root.iter(f"{SVG}title"))
    profile.save(str(tmp_path / "a.json"))
    document = json.loads((tmp_path / "a.json").read_text())
    (sampled,), frames = document["profiles"], document["shared"]["frames"]
    heaviest = max(zip(sampled["weights"], sampled["samples"], strict=True))[1]
    assert [frames[number]["name"] for number in heaviest] == ["main chunk", shown]
    assert sum(sampled["weights"]) == sampled["endValue"] == round(profile.seconds * 1000)


def test_a_tall_graph_keeps_its_size_and_no_label_leaves_its_box():
    stack = (flames.Function("語" * 200, "script", 1),) * 100
    root = ElementTree.fromstring(flames.svg(flames.Stacks({stack: 5})))
    assert (root.get("viewBox"), int(root.get("height")) > 1800) == (None, True)
    for _, box, clip in root.iter(f"{SVG}g"):
        assert (clip.tag, clip[0].tag) == (f"{SVG}svg", f"{SVG}text")
        assert clip.attrib.items() <= box.attrib.items()


def test_misuse_is_named(start, tmp_path):
    sandbox = start()
    with sandbox.profile() as profile:
        with pytest.raises(SandboxError, match="being profiled already"), sandbox.profile():
            pass
        with pytest.raises(SandboxError, match="after its `with` block"):
            profile.save(tmp_path / "a.svg")
    with pytest.raises(SandboxError, match="only once"), profile:
        pass
    with pytest.raises(ValueError, match=r"\.svg or \.json"):
        profile.save(tmp_path / "a.png")
    with pytest.raises(SandboxError, match="not been opened"), AsyncSandbox(templates.minimal).profile():
        pass
    profile.save(tmp_path / "a.svg")
    assert "No samples" in (tmp_path / "a.svg").read_text()


def test_any_bytes_make_a_tree():
    generator, frame = random.Random(1), struct.pack(">iiHBc", 3, 1, 6, 1, b"L") + b"scriptf"
    size = 8 + len(frame)
    chain = b"".join(struct.pack(">II", 1, depth and (depth - 1) * size + 1) + frame for depth in range(150))
    assert max(map(len, profiles._read(chain, {})[0])) == 100
    for _ in range(300):
        tree = bytearray(chain[: generator.randrange(1, 20 * size)])
        for _ in range(3):
            tree[generator.randrange(len(tree))] = generator.randrange(256)
        calls, lines = profiles._read(bytes(tree), {"script": (b"function f() end",)})
        assert calls.total() == lines.total()
        assert all(str(function).isprintable() for stack in calls for function in stack)


def test_luasup_run_shows_a_limits_line_and_still_reports(tmp_path):
    write(tmp_path / "a.lua", SPLIT + "work(10)")
    flags = ("-t", "unprotected", "--instruction-limit", "0", "--time-limit", "0.15")
    runs = []

    def attempt():
        runs.append(luasup("run", "a.lua", *flags, "--profile", "a.svg", "--json", cwd=tmp_path))
        return runs[-1].errors

    until_placed(attempt)
    done = runs[-1]
    error = json.loads(done.text)["error"]
    assert (done.returncode, error["chunk"], error["limit"]) == (3, "a.lua", "time_limit")
    assert f"luasup: a.lua:{error['line']}: time_limit exceeded (0.15 s)\nstack traceback:" in done.errors
    assert done.errors.split("costliest lines:\n")[1].split()[1:3] == ["hot", "a.lua:2"]
    assert "hot (a.lua:1)" in (tmp_path / "a.svg").read_text()
    done = luasup("run", "a.lua", *flags, "--profile", "a.txt", cwd=tmp_path)
    assert (done.returncode, "must end in .svg" in done.errors) == (2, True)


@pytest.mark.parametrize("mode", [("--call", "work", "--calls", "1"), ("--input", "in.jsonl")])
def test_luasup_bench_profiles_a_function_or_a_plugin(tmp_path, mode):
    write(tmp_path / "a.lua", SPLIT)
    write(tmp_path / "in.jsonl", "{}\n{}\n")
    done = luasup("bench", "a.lua", "-t", "unprotected", *mode, "--profile", "a.json", "--json", cwd=tmp_path)
    assert (done.returncode, "legs" in json.loads(done.text)) == (0, True)
    assert done.errors.split("costliest functions:\n")[1].split()[1:3] == ["hot", "a.lua:1"]
    assert {"name": "hot", "file": "a.lua", "line": 1} in json.loads((tmp_path / "a.json").read_text())["shared"][
        "frames"
    ]
