"""The kernel's wall: the system call policy as one table, and the steps that put every wall up.

The host compiles the filter, once for each combination of grants; a child fills in its pid and loads it.
"""

import ctypes
import errno
import functools
import math
import os
import resource
import signal
import struct
from collections.abc import Callable, Iterator
from typing import Any, Literal

from supervisor.errors import ConfinementError
from supervisor.ipc import Walls
from supervisor.walls import landlock
from supervisor.walls.libc import call, libc

Wall = Literal["rlimits", "seccomp", "landlock"]
WALLS: tuple[Wall, ...] = ("rlimits", "seccomp", "landlock")
DESCRIPTORS = 32

# Any call that is not named below kills the child: sockets, ptrace, kill, namespaces, io_uring, bpf and the rest.

ALLOWED = """
    read write readv writev pread64 lseek close fstat   # on the pipes, /dev/null, and files that it may open
    poll ppoll sched_yield                              # waiting for the host
    brk munmap mremap                                   # memory, within RLIMIT_AS
    clock_gettime clock_getres gettimeofday time        # os.time and os.clock
    nanosleep clock_nanosleep                           # harmless: the host keeps the deadline
    getrandom                                           # seeds
    getpid gettid getuid geteuid getgid getegid         # abort(), and libc's own checks
    rt_sigreturn restart_syscall exit exit_group
"""

# Fail with EPERM, because ordinary Lua or libc may try them and can report or survive the failure.
REFUSED = """
    open creat openat2                                  # files; openat is decided below
    stat lstat statx statfs fstatfs access faccessat faccessat2 readlink readlinkat getcwd getdents64
    mkdir mkdirat rmdir truncate ftruncate
    execve execveat fork vfork clone clone3 wait4 waitid pipe pipe2     # os.execute and io.popen
    dup dup2 dup3 fcntl ioctl                           # descriptors stay as they are; no terminal is reached
    rt_sigaction rt_sigprocmask sigaltstack             # signals keep their fatal defaults
    prlimit64 getrlimit setrlimit setitimer             # limits stay as they are
    sysinfo uname sched_getaffinity getrusage           # qsort and malloc ask, and do without
"""

WITH_WRITE_GRANTS = "unlink unlinkat rename renameat renameat2"  # os.remove and os.rename, where Landlock allows

_PROT_EXEC, _MADV_DONTNEED, _AT_EMPTY_PATH = 4, 4, 0x1000
_FUTEX_OPERATION, _FUTEX_WAITS_AND_WAKES = 0x7F, (0, 1, 9, 10)
_OWN_PID = 0x7E57AB1E  # stands for the child's pid in the compiled filter


def _names(table: str) -> list[str]:
    return [name for line in table.splitlines() for name in line.partition("#")[0].split()]


def _rules(seccomp: Any, reading: bool, writing: bool, modules: bool, jit: bool) -> Iterator[tuple[Any, ...]]:
    allow, refuse = seccomp.ALLOW, seccomp.ERRNO(errno.EPERM)

    def bits(position: int, mask: int, value: int) -> Any:
        return seccomp.Arg(position, seccomp.MASKED_EQ, mask, value)

    yield from ((allow, name) for name in _names(ALLOWED))
    yield from ((refuse, name) for name in _names(REFUSED))
    yield from ((allow if writing else refuse, name) for name in _names(WITH_WRITE_GRANTS))

    # No new code, unless C modules or LuaJIT's compiler need it.
    for name in ("mmap", "mprotect"):
        yield allow, name, bits(2, _PROT_EXEC, 0)
        yield allow if modules or jit else refuse, name, bits(2, _PROT_EXEC, _PROT_EXEC)
    yield allow, "madvise", seccomp.Arg(2, seccomp.EQ, _MADV_DONTNEED)
    yield refuse, "madvise", seccomp.Arg(2, seccomp.NE, _MADV_DONTNEED)
    yield from ((allow, "futex", bits(1, _FUTEX_OPERATION, operation)) for operation in _FUTEX_WAITS_AND_WAKES)
    yield allow, "tgkill", seccomp.Arg(0, seccomp.EQ, _OWN_PID)  # abort() signals the process itself

    # glibc's fstat, which the loader of C modules cannot do without.
    yield allow if modules else refuse, "newfstatat", bits(3, _AT_EMPTY_PATH, _AT_EMPTY_PATH)
    yield refuse, "newfstatat", bits(3, _AT_EMPTY_PATH, 0)

    # Landlock decides on the path. It does not see O_PATH or the access mode 3, nor on older kernels O_TRUNC
    # without write access.
    mask = os.O_ACCMODE | os.O_TRUNC | os.O_CREAT | os.O_PATH
    for flags in {
        access | truncate | create | path
        for access in range(4)
        for truncate in (0, os.O_TRUNC)
        for create in (0, os.O_CREAT)
        for path in (0, os.O_PATH)
    }:
        writes = flags & os.O_ACCMODE in (os.O_WRONLY, os.O_RDWR) and not flags & os.O_PATH
        granted = writing if writes else flags == os.O_RDONLY and (reading or modules)
        yield allow if granted else refuse, "openat", bits(2, mask, flags)


@functools.cache
def compile_filter(*, reading: bool, writing: bool, modules: bool, jit: bool) -> bytes:
    """The BPF program for these grants. Raises ConfinementError without libseccomp."""
    try:
        import pyseccomp as seccomp

        program = seccomp.SyscallFilter(seccomp.KILL_PROCESS)
        program.set_attr(seccomp.Attr.ACT_BADARCH, seccomp.KILL_PROCESS)
        program.set_attr(seccomp.Attr.CTL_OPTIMIZE, 2)  # a tree, which the kernel also loads sooner than a list
        for rule in _rules(seccomp, reading, writing, modules, jit):
            program.add_rule(*rule)
        with open(os.memfd_create("seccomp"), "w+b", buffering=0) as file:
            program.export_bpf(file)
            file.seek(0)
            return file.readall()
    except (ImportError, OSError, RuntimeError) as error:
        raise ConfinementError(f"libseccomp cannot be used ({error}); install it, on Debian as libseccomp2") from error


# The rest runs in the child.

_PR_SET_SECCOMP, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS, _SECCOMP_MODE_FILTER = 22, 24, 38, 2
_CAPABILITY_VERSION_3 = 0x20080522


def prepare() -> None:
    """In the fork server: the steps that are the same for every child, which inherits them."""
    call(libc.prctl, _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    capability = 0
    while libc.prctl(_PR_CAPBSET_DROP, capability, 0, 0, 0) == 0:  # it matters only to root, and only root can
        capability += 1


def confine(walls: Walls, mapped: int) -> dict[Wall, str]:
    """Put the walls up in a process that has `mapped` bytes of address space. Returns why any is missing."""
    missing: dict[Wall, str] = {}

    def attempt(wall: Wall, step: Callable[[], None]) -> None:
        try:
            step()
        except OSError as error:
            missing[wall] = error.strerror or str(error)

    if walls.directory is not None:
        os.chdir(walls.directory)
    attempt("landlock", lambda: landlock.restrict(walls.readable, walls.writable))
    attempt("rlimits", lambda: _set_rlimits(walls, mapped))
    call(libc.capset, struct.pack("Ii", _CAPABILITY_VERSION_3, 0), bytes(24))
    if (program := walls.seccomp) is not None:
        attempt("seccomp", lambda: _load_filter(program))
    return missing


def rehearse() -> None:
    """Run as much of `confine` as changes nothing."""
    for step in (landlock.version, lambda: _load_filter(b"")):
        try:
            step()
        except OSError:
            pass
    resource.setrlimit(resource.RLIMIT_CORE, resource.getrlimit(resource.RLIMIT_CORE))


def _set_rlimits(walls: Walls, mapped: int) -> None:
    def lower(which: int, soft: int, slack: int = 0) -> None:
        ceiling = resource.getrlimit(which)[1]
        hard = soft + slack if ceiling == resource.RLIM_INFINITY else min(soft + slack, ceiling)
        resource.setrlimit(which, (min(soft, hard), hard))

    if walls.address_space:
        lower(resource.RLIMIT_AS, mapped + walls.address_space)
    if walls.cpu_seconds:
        lower(resource.RLIMIT_CPU, math.ceil(walls.cpu_seconds), slack=1)
        signal.setitimer(signal.ITIMER_PROF, walls.cpu_seconds)  # the rlimit knows whole seconds only
    lower(resource.RLIMIT_CORE, 0)
    lower(resource.RLIMIT_NPROC, 0)
    lower(resource.RLIMIT_NOFILE, DESCRIPTORS)
    lower(resource.RLIMIT_FSIZE, walls.file_size)


def _load_filter(program: bytes) -> None:
    program = program.replace(struct.pack("I", _OWN_PID), struct.pack("I", os.getpid()))
    address = ctypes.cast(ctypes.c_char_p(program), ctypes.c_void_p).value
    try:
        call(libc.prctl, _PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, struct.pack("HP", len(program) // 8, address), 0, 0)
    except OSError as error:
        raise OSError(
            error.errno, f"the kernel refused the filter ({error.strerror}); it needs CONFIG_SECCOMP_FILTER"
        ) from None
