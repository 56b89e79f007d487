"""Other Pythons, kernels and ways to fork. An outer seccomp filter stands in for a kernel that lacks a call."""

import errno
import os
import platform
import re
import sys
import textwrap

import pytest
from support import ROOT, is_dead, python, wait_until, write

from supervisor import templates

HOST = """
import ctypes, os, signal, sys, time, warnings, psutil
from supervisor import *
FOREVER = {"instruction_limit": 0, "time_limit": 0}
def refuse(number, *calls):
    import pyseccomp
    outer = pyseccomp.SyscallFilter(pyseccomp.ALLOW)
    for call in calls:
        outer.add_rule(pyseccomp.ERRNO(number), call)
    outer.load()
def outcome(action, *args, **options):
    try:
        return action(*args, **options)
    except SandboxError as error:
        return f"{type(error).__name__}: {error}"
def doctor():
    from supervisor.cli import main
    sys.argv[1:] = ["doctor"]
    main()
"""

# Each way for a child to end, and what is left of it.
LIFE_AND_DEATH = """
    results = Sandbox(templates.minimal, source="function f(n) while n > 2 do end return 1 end").map("f", range(5))
    print(next(results) * next(results) * next(results))
    assert "instruction_limit" in outcome(next, results)
    for limit in ("time_limit", "cpu_limit"):
        box = Sandbox(templates.minimal, FOREVER | {limit: 0.05})
        print(limit in outcome(box.execute, "while true do end"), psutil.pid_exists(box.pid))
    box = Sandbox(templates.minimal)
    os.kill(box.pid, signal.SIGTERM)
    while box.alive:
        time.sleep(0.01)
    print(box.error.signal.name)
    box = Sandbox(templates.minimal)
    server = psutil.Process(box.pid).parent()
    print(os.getsid(server.pid) == server.pid)
    server.kill()
    assert run("return 1", templates.minimal) == 1
    while psutil.pid_exists(server.pid) and server.status() != psutil.STATUS_ZOMBIE:  # that run had a spare
        time.sleep(0.01)
    print(run("return 2", templates.minimal), psutil.pid_exists(server.pid))
    box.close()
"""
AS_EVER = ["1", "True", "False", "True", "False", "SIGTERM", "True", "2", "False"]

WITHOUT_THE_NAMES = """
import os, signal
for name in ("memfd_create", "pidfd_open", "P_PIDFD", "getrandom"):
    vars(os).pop(name, None)
vars(signal).pop("pidfd_send_signal", None)
vars(__import__("_signal")).pop("pidfd_send_signal", None)
os.urandom = lambda count: os.read(os.open("/dev/urandom", os.O_RDONLY), count)
def posix_spawn(*args, spawn=os.posix_spawn, setsid=False, **options):
    if setsid:
        raise NotImplementedError("setsid")
    return spawn(*args, **options)
os.posix_spawn = posix_spawn
"""


def host(*parts, **options):
    return python(HOST + "\n".join(map(textwrap.dedent, parts)), **options)


def program(path, text):
    write(path, text).chmod(0o755)
    return {**os.environ, "LUASUP_PYTHON": str(path)}


def test_a_build_of_python_without_the_newer_names(tmp_path):
    names = write(tmp_path / "names.py", WITHOUT_THE_NAMES)
    wrapper = f'#!/bin/sh\ncode=$6; shift 6\nexec {sys.executable} -P -S -c "$(cat {names})\n$code" "$@"\n'
    environment = program(tmp_path / "python", wrapper)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    shown = python(WITHOUT_THE_NAMES + example, env=environment)
    assert shown.splitlines() == re.findall(r"#> (.*)", example)
    assert host(WITHOUT_THE_NAMES, LIFE_AND_DEATH, env=environment).split() == AS_EVER
    assert host(WITHOUT_THE_NAMES, "doctor()", env=environment).endswith("Every wall holds.")


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.EPERM], ids=["missing", "refused"])
@pytest.mark.parametrize("calls", [(436, "memfd_create"), (434,), (424,)], ids=["close_range", "pidfd", "its signal"])
def test_a_kernel_without_a_call_that_has_a_fallback(calls, number):
    leak = """
        template = templates.new()
        template.special = lambda env: env.update(open=[n for n in range(64) if not ctypes.CDLL(None).read(n, 0, 0)])
        print(max(run("return open", template)) < 6)
    """
    before = f"refuse({number}, *{calls}); os.dup2(os.open(sys.executable, os.O_RDONLY), 20)"
    assert host(before, LIFE_AND_DEATH, leak).split() == [*AS_EVER, "True"]


def test_without_pidfds_children_die_with_their_fork_server():
    code = """
        refuse(38, 434)
        box = Sandbox(templates.minimal)
        psutil.Process(box.pid).parent().kill()
        while box.alive:
            time.sleep(0.01)
        child = lambda: psutil.pid_exists(box.pid) and psutil.Process(box.pid).status() != "zombie"
        print(type(box.error).__name__, any(not child() or time.sleep(0.01) for _ in range(1000)))
    """
    assert host(code) == "SandboxCrashed True"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 'no such option' >&2; exit 2", "no such option"),
        ("exit 0", "without a word"),
        ("sleep 600 & echo $! > sleeper; wait", "in time"),
    ],
)
def test_a_start_that_fails_says_why_and_leaves_no_process(tmp_path, script, cause):
    code = f"""
        import supervisor.host.servers
        supervisor.host.servers.PATIENCE = {1 if cause == "in time" else 30}
        os.urandom(1)  # for which some builds keep a descriptor
        before = psutil.Process().num_fds()
        print(outcome(Sandbox, templates.minimal))
        import gc; gc.collect()
        print(psutil.Process().children(), psutil.Process().num_fds() - before)
    """
    error, left = host(code, env=program(tmp_path / "python", f"#!/bin/sh\n{script}\n"), cwd=tmp_path).splitlines()
    assert (error.startswith("ConfinementError"), cause in error, "LUASUP_PYTHON" in error) == (True, True, True)
    assert left == "[] 0"
    if cause == "in time":
        wait_until(lambda: is_dead(int((tmp_path / "sleeper").read_text())))


def test_the_interpreter_is_found_where_python_is_embedded():
    code = """
        sys.executable, sys.orig_argv = "/bin/true", []
        print(run("return 1", templates.minimal))
        sys.exec_prefix = sys.base_exec_prefix = os.environ["PATH"] = "/nowhere"
        print(outcome(Sandbox, templates.minimal, {"lua": "5.1"}))
    """
    found, error = host(code).splitlines()
    assert (found, "LUASUP_PYTHON" in error) == ("1", True)


def test_a_wrong_luasup_python_is_named():
    assert "'/nowhere', which is no program" in host(
        "print(outcome(Sandbox, templates.minimal))", env={"LUASUP_PYTHON": "/nowhere"}
    )
    code = "sys.implementation.cache_tag = 'cpython-27'; print(outcome(Sandbox, templates.minimal))"
    assert f"it is {sys.implementation.cache_tag}, and the host is cpython-27" in host("run, Sandbox", code)


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"])
def test_any_fork_gets_its_own_server_and_leaves_the_parents_things_alone(fork, tmp_path):
    code = f"""
        warnings.simplefilter("ignore", DeprecationWarning)
        inherited, dropped = Sandbox(templates.minimal, source="x = 1", state_file="state"), Sandbox(templates.minimal)
        pool = Pool(templates.minimal, size=1)
        time.sleep(0.2)  # until its thread waits
        pid = {fork}()
        if pid == 0:
            del dropped
            print("fork" in outcome(inherited.eval, "x"), flush=True)
            inherited.close()
            print(sum(pool.run("return ...", n) for n in range(5)), len(psutil.Process().children()), flush=True)
            pool.close()
            server = psutil.Process().children()[0]
            print(any(not server.children() or time.sleep(0.01) for _ in range(1000)), flush=True)
            os._exit(0)
        os.waitpid(pid, 0)
        print(inherited.eval("x"), dropped.eval("2"), pool.run("return 3"), os.listdir())
    """
    assert host(code, cwd=tmp_path).split() == ["True", "10", "1", "True", "1", "2", "3", "['state.lock']"]


def test_needed_does_without_landlock_only_if_nothing_rests_on_it(tmp_path):
    write(tmp_path / "c.cfg", "a = 1")
    code = """
        refuse(38, 444)
        warnings.simplefilter("error")
        print(outcome(Sandbox, templates.minimal))
        box = Sandbox(templates.unprotected, {"confinement": "needed"})
        print(*sorted(box.confinement), box.eval("io.open(...) == nil", sys.executable), Config.from_file("c.cfg").a)
        for grant in ({"allow_read": "."}, {"allow_write": "."}, {"cpath": "?.so"}):
            print(outcome(Sandbox, templates.minimal, {"confinement": "needed", **grant}).partition(" is")[0])
    """
    error, *rest = host(code, cwd=tmp_path).splitlines()
    assert 'set confinement = "needed"' in error
    assert rest == ["rlimits seccomp True 1", *["ConfinementError: landlock"] * 3]


def test_needed_still_needs_seccomp_and_uses_landlock_where_it_is(start):
    assert "landlock" in start(confinement="needed").confinement
    code = """
        import pyseccomp as s
        outer = s.SyscallFilter(s.ALLOW)
        outer.add_rule(s.ERRNO(22), "prctl", s.Arg(0, s.EQ, 22))
        outer.load()
        print(outcome(Sandbox, templates.minimal, {"confinement": "needed"}))
        print(outcome(Config.from_lua, "a = 1"))
    """
    sandbox, config = host(code).splitlines()
    assert sandbox.startswith("ConfinementError: seccomp is missing")
    assert ("seccomp is missing" in config, "best_effort" in config, ".toml" in config) == (True, False, True)


@pytest.mark.parametrize(
    ("calls", "cause"), [(["capset"], "capset"), (["setrlimit", "prlimit64"], "rlimits"), (["prctl"], "is missing")]
)
def test_a_refused_step_fails_closed_and_does_not_defeat_best_effort(calls, cause):
    code = f"""
        refuse(1, *{calls})
        print(outcome(run, "return 'ran'", templates.minimal))
        with warnings.catch_warnings(record=True) as caught:
            print(run("return 1", templates.minimal, {{"confinement": "best_effort"}}), bool(caught))
    """
    required, best_effort = host(code).splitlines()
    if cause == "capset" and os.geteuid() != 0:  # there is nothing to drop
        assert (required, best_effort) == ("ran", "1 False")
    else:
        assert (required.startswith("ConfinementError"), cause in required, best_effort) == (True, True, "1 True")


def test_libseccomp_is_found_without_ldconfig():
    code = "import ctypes.util; ctypes.util.find_library = lambda name: None; "
    assert host(code + "print('seccomp' in Sandbox(templates.minimal).confinement)") == "True"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only older architectures have `open`")
def test_open_is_treated_as_openat_is(start, tmp_path):
    granted, other = (bytes(write(tmp_path / name, "")) for name in ("granted", "other"))

    def special(env):
        import ctypes

        libc = ctypes.CDLL(None, use_errno=True)
        attempts = ((granted, os.O_RDONLY), (other, os.O_RDONLY), (granted, os.O_WRONLY), (granted, os.O_PATH))
        env["errors"] = [ctypes.get_errno() if libc.syscall(2, *attempt) < 0 else 0 for attempt in attempts]

    template = templates.new()
    template.special = special
    assert start(template, allow_read=[tmp_path / "granted"]).eval("errors") == [0, errno.EACCES, *[errno.EPERM] * 2]
    assert start(template).eval("errors") == [errno.EPERM] * 4


def test_luajit_is_refused_by_name_where_addresses_are_too_long():
    code = """
        import supervisor.host.interpreter
        supervisor.host.interpreter.high_address = lambda: 0xFFFF_F000_0000
        print(outcome(Sandbox, templates.minimal, {"lua": "luajit"}))
        doctor()
    """
    error, *report = host(code).splitlines()
    assert error.startswith("ConfinementError: LuaJIT")
    assert ("aarch64" in error, report[-2].split()[:3], report[-1]) == (
        True,
        ["absent", "lua", "luajit"],
        "Every wall holds.",
    )
