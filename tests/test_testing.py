import pytest
from support import write

from supervisor import LuaError, SandboxTerminated
from supervisor.testing import UnitTestSandbox

SCRIPT = """
    require "string"
    count = 0
    local results = { { 0 }, { -1, "why" }, { "0" }, {}, { 0, 5 }, { 0, print } }
    function process(n)
        count = count + 1
        if n == 0 then error("broken") end
        return results[n][1], results[n][2]
    end
    function report(n) output("count ") write_output(string.format("%d", count), " ", n) return print end
"""


@pytest.fixture
def plugin(tmp_path, lua):
    return lambda: UnitTestSandbox(write(tmp_path / "p.lua", SCRIPT), {"lua": lua}, state_file=tmp_path / "state")


def test_process_report_and_preservation(plugin):
    with plugin() as first:
        assert (first.process(2), first.message, first.process(1), first.message) == (-1, "why", 0, None)
    with plugin() as second:
        assert (second.written, second.report(1.5), second.written) == (b"", None, b"count 2 1.5")


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (0, "broken"),
        (3, "must return a numeric error code"),
        (4, "numeric error code"),
        (5, "nil or string"),
        (6, "nil or string"),
    ],
)
def test_a_fault_terminates_it(plugin, tmp_path, case, message):
    with plugin() as tested:
        with pytest.raises(LuaError, match=message):
            tested.process(case)
        with pytest.raises(SandboxTerminated, match=message):
            tested.process(1)
        assert not tested.sandbox.alive
    assert not (tmp_path / "state").exists()
