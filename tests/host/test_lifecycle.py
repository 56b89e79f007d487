"""Nothing is left behind, and faults in one process do not spread."""

import os
import signal
import subprocess
import sys
import textwrap
import threading

import psutil
import pytest
from support import SPIN, is_dead, python, wait_until

from supervisor import LimitExceeded, LuaError, SandboxCrashed, run, templates
from supervisor.host.session import Session

HOST = """
import os, signal, sys, threading, time, psutil
from supervisor import *
def leftovers():
    return psutil.Process().num_fds(), sum(len(server.children()) for server in psutil.Process().children())
def settles_to(expected):
    return any(leftovers() == expected or time.sleep(0.01) for _ in range(1000))
FOREVER = {"instruction_limit": 0, "time_limit": 0}
"""


def host(code, **options):
    return python(HOST + textwrap.dedent(code), **options)


ENDINGS = {
    "close": "Sandbox(templates.minimal).close()",
    "run": "run('return 1', templates.minimal)",
    "a run that fails": "run('error()', templates.minimal)",
    "an exception": "with Sandbox(templates.minimal) as box: box.execute('error()')",
    "a failed start": "Sandbox(templates.minimal, source='error()')",
    "a limit": "kept = Sandbox(templates.minimal); kept.execute('while true do end')",
    "a dropped reference": "Sandbox(templates.minimal).eval('1')",
    "a dropped reference after an error": "Sandbox(templates.minimal, functions={'f': lambda: 1 / 0}).eval('error()')",
    "a dropped pool": "Pool(templates.minimal, size=3).run('return 1')",
    "a closed pool": "with Pool(templates.minimal, size=2) as kept: next(kept.map('type', range(99)))",
    "Ctrl-C": "kept = Sandbox(templates.minimal, FOREVER); threading.Timer(0.1, os.kill, (os.getpid(), 2)).start()"
    "; kept.execute('while true do end')",
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_no_child_zombie_or_descriptor_is_left(ending):
    code = f"""
        import gc; gc.disable(); signal.signal(signal.SIGINT, signal.default_int_handler)
        Sandbox(templates.minimal).close()
        before = leftovers()
        try:
            {ENDINGS[ending]}
        except (SandboxError, KeyboardInterrupt):
            pass
        print(settles_to(before), before[1])
    """
    assert host(code) == "True 0"


def test_close_returns_only_when_the_child_is_reaped(start):
    sandbox = start()
    sandbox.close()
    assert not psutil.pid_exists(sandbox.pid)


@pytest.mark.parametrize("server_dies_first", [False, True])
def test_children_die_with_a_killed_host(server_dies_first):
    code = HOST + f"box = Sandbox(templates.minimal, FOREVER); print(box.pid, flush=True); box.execute({SPIN!r})"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        child = psutil.Process(int(process.stdout.readline()))
        server = child.parent()
        wait_until(lambda: child.status() == psutil.STATUS_RUNNING)
        if server_dies_first:
            server.kill()
            wait_until(lambda: is_dead(server.pid))
        process.kill()
    wait_until(lambda: is_dead(child.pid) and is_dead(server.pid))


def test_one_death_leaves_the_others_running(start):
    victim, bystander = start(), start()
    os.kill(victim.pid, signal.SIGKILL)
    wait_until(lambda: not psutil.pid_exists(victim.pid))
    assert (victim.alive, victim.error.signal, bystander.eval("1")) == (False, signal.SIGKILL, 1)


@pytest.mark.parametrize("phase", ["start-up", "idle", "call", "host function", "large argument", "batch", "snapshot"])
@pytest.mark.parametrize(("number", "error"), [(signal.SIGKILL, SandboxCrashed), (signal.SIGSTOP, LimitExceeded)])
def test_a_child_that_is_killed_or_stopped_in_each_phase(start, monkeypatch, phase, number, error):
    launched, launch = [], Session.launch

    async def launch_and_note(session):
        await launch(session)
        launched.append(session.child.pid)
        if phase == "start-up":
            hit()

    monkeypatch.setattr(Session, "state_allowance", lambda _: (0.1, 1 << 20))
    monkeypatch.setattr(Session, "launch", launch_and_note)

    def hit(*_):
        os.kill(launched[0], number)

    def scenario():
        sandbox = start(time_limit=0.3, instruction_limit=0, functions={"hit": hit})
        if phase in ("idle", "large argument", "snapshot"):
            hit()
        if phase == "call":
            threading.Timer(0.02, hit).start()
        {
            "idle": lambda: sandbox.eval("1"),
            "call": lambda: sandbox.execute(SPIN),
            "host function": lambda: sandbox.call("hit"),
            "large argument": lambda: sandbox.eval("1", "x" * 1_000_000),
            "batch": lambda: list(sandbox.map("hit", [1, 2])),
            "snapshot": sandbox.snapshot,
        }[phase]()

    with pytest.raises(error):
        scenario()
    assert not psutil.pid_exists(launched[0])


def test_a_dead_fork_server_is_replaced_and_its_children_go_on():
    code = """
        old = Sandbox(templates.minimal)
        server = psutil.Process(old.pid).parent()
        server.kill()
        print(run("return 1", templates.minimal), old.eval("2"), psutil.pid_exists(server.pid))
        try:
            old.execute("while true do end")
        except LimitExceeded as error:
            print(error.limit, old.alive)
    """
    assert host(code).split() == ["1", "2", "False", "instruction_limit", "False"]


def test_a_fork_of_the_host_has_its_own_sandboxes(tmp_path):
    code = """
        inherited = Sandbox(templates.minimal, source="x = 1", state_file="state")
        if (pid := os.fork()) == 0:
            try:
                inherited.eval("x")
            except SandboxTerminated as error:
                print("fork" in str(error), run("return 2", templates.minimal), flush=True)
            inherited.close()
            sys.exit(0)
        os.waitpid(pid, 0)
        print(inherited.eval("x"), os.listdir())
    """
    assert host(code, cwd=tmp_path).split() == ["True", "2", "1", "['state.lock']"]


def test_threads_can_start_sandboxes_at_once():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        print(sum(ThreadPoolExecutor(8).map(lambda n: run("return ...", templates.minimal, args=[n]), range(50))))
        print(len(psutil.Process().children()))
    """
    assert host(code).split() == ["1225", "1"]


def test_it_works_at_the_interactive_prompt():
    typed = "from supervisor import *\nrun('return 6 * 7', templates.minimal)\n"
    assert subprocess.run([sys.executable, "-iq"], input=typed, capture_output=True, text=True).stdout == "42\n"


@pytest.mark.parametrize(
    "habit",
    [
        "signal.signal(signal.SIGCHLD, signal.SIG_IGN)",
        "signal.signal(signal.SIGPIPE, signal.SIG_DFL)",
        "signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())",
        "import resource; resource.setrlimit(7, (2048, 2048)); held = [os.dup(1) for _ in range(1500)]",
        "os.close(0)",
        "os.mkdir('gone'); os.chdir('gone'); os.rmdir('../gone')",
    ],
)
def test_a_host_with_unusual_habits(habit, tmp_path):
    code = f"""
        import supervisor.sandbox
        {habit}
        box = Sandbox(templates.minimal)
        os.kill(box.pid, signal.SIGKILL)
        time.sleep(0.05)
        little_cpu = FOREVER | {{"cpu_limit": 0.05}}
        for use in (lambda: box.eval("1"), lambda: run("while true do end", templates.minimal, little_cpu)):
            try:
                use()
            except SandboxTerminated as error:
                print(getattr(error, "limit", None) or int(error.signal))
    """
    assert host(code, cwd=tmp_path).split() == ["9", "cpu_limit"]


def test_running_out_of_descriptors_names_the_limit():
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))
        boxes = []
        try:
            while True:
                boxes.append(Sandbox(templates.minimal))
        except ConfinementError as error:
            print("RLIMIT_NOFILE" in str(error), {box.eval("1") for box in boxes})
        boxes.pop().close()
        boxes.pop().close()
        print(run("return 2", templates.minimal))
    """
    assert host(code).split() == ["True", "{1}", "2"]


WITHOUT = {
    "seccomp": "import ctypes.util; find = ctypes.util.find_library; "
    "ctypes.util.find_library = lambda name: None if name == 'seccomp' else find(name); "
    "load = ctypes.CDLL; ctypes.CDLL = lambda name, **k: load(name and name.replace('seccomp', 'absent'), **k)",
    "landlock": "import pyseccomp as s; outer = s.SyscallFilter(s.ALLOW); "
    "outer.add_rule(s.ERRNO(38), 444); outer.load()",
}


@pytest.mark.parametrize("wall", WITHOUT)
def test_a_missing_wall_fails_closed_unless_best_effort(wall):
    code = f"""
        import warnings
        {WITHOUT[wall]}
        try:
            Sandbox(templates.minimal, source="say()", functions={{"say": lambda: print("it ran")}})
        except ConfinementError as error:
            print({wall!r} in str(error) and "best_effort" in str(error))
        with warnings.catch_warnings(record=True) as caught:
            box = Sandbox(templates.unprotected, {{"confinement": "best_effort"}}, source="runs = (runs or 0) + 1")
        assert box.eval("runs") == 1
        print([{wall!r} in str(warning.message) for warning in caught], *sorted(box.confinement))
        print(box.eval("io.open(...) == nil", sys.executable))  # the wall that is left holds alone
    """
    assert host(code).split() == ["True", "[True]", *sorted({"landlock", "rlimits", "seccomp"} - {wall}), "True"]


@pytest.mark.parametrize("wall", WITHOUT)
def test_doctor_names_a_missing_wall(wall):
    code = f"{WITHOUT[wall]}; from supervisor.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "doctor"], capture_output=True, text=True)
    failed = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")]
    assert (done.returncode, failed) == (5, [wall])
    assert {"seccomp": "libseccomp2", "landlock": "lsm="}[wall] in done.stdout


def test_files_and_programs_fail_in_a_way_that_lua_can_report(lua, tmp_path):
    code = """
        local path = ...
        local status = os.execute("touch " .. path)
        local ok, pipe = pcall(io.popen, "true")
        io.write("lost") io.stderr:write("lost") io.stdout:flush()
        return select(3, io.open(path, "w")), status ~= 0 and status ~= true, not (ok and pipe),
            io.read(), os.getenv("PATH")
    """
    assert run(code, templates.unprotected, {"lua": lua}, args=[str(tmp_path / "f")]) == (1, True, True, None, None)
    assert not list(tmp_path.iterdir())
    with pytest.raises(LuaError, match="unique"):
        run("os.tmpname()", templates.unprotected, {"lua": lua})
