"""The system call policy, as one table.

The host compiles the filter, once for each combination of grants; a child fills in its pid and loads it.
"""

import _socket
import ctypes
import errno
import os
import struct
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

from supervisor.errors import ConfinementError
from supervisor.walls.libc import address_of, call, libc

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
    creat openat2                                       # files; open and openat are decided below
    stat lstat statx statfs fstatfs access faccessat faccessat2 readlink readlinkat getcwd getdents64
    mkdir mkdirat rmdir truncate ftruncate
    execve execveat fork vfork clone clone3 wait4 waitid pipe pipe2     # os.execute and io.popen
    dup dup2 dup3 fcntl ioctl                           # descriptors stay as they are; no terminal is reached
    rt_sigaction rt_sigprocmask sigaltstack             # signals keep their fatal defaults
    prlimit64 getrlimit setrlimit setitimer             # limits stay as they are
    sysinfo uname sched_getaffinity getrusage           # qsort and malloc ask, and do without
    membarrier                                          # as does musl's loader
"""

WITH_WRITE_GRANTS = "unlink unlinkat rename renameat renameat2"  # os.remove and os.rename, where Landlock allows

_PROT_EXEC, _MADV_DONTNEED, _AT_EMPTY_PATH = 4, 4, 0x1000
_FUTEX_OPERATION, _FUTEX_WAITS_AND_WAKES = 0x7F, (0, 1, 9, 10)
_OWN_PID = 0x7E57AB1E  # stands for the child's pid in the compiled filter
_PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, _LARGEST_FILTER = 22, 2, 4096 * 8
_LIBRARY = "libseccomp.so.2"


class Grants(NamedTuple):
    reading: bool
    writing: bool
    modules: bool  # C modules
    jit: bool


_compiled: dict[Grants, bytes] = {}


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
    for name in ("tgkill", "tkill"):  # abort() signals the process itself, in glibc and in musl
        yield allow, name, seccomp.Arg(0, seccomp.EQ, _OWN_PID)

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
        yield allow if granted else refuse, "open", bits(1, mask, flags)  # which musl uses


def is_compiled(grants: Grants) -> bool:
    return grants in _compiled


def compile_filter(grants: Grants) -> bytes:
    """The BPF program for these grants. Raises ConfinementError without libseccomp."""
    if grants not in _compiled:
        try:
            _compiled[grants] = _compile(_binding(), grants)
        except (ImportError, OSError) as error:
            raise ConfinementError(f"libseccomp cannot be used ({error})") from error
    return _compiled[grants]


def _compile(seccomp: Any, grants: Grants) -> bytes:
    program = seccomp.SyscallFilter(seccomp.KILL_PROCESS)
    program.set_attr(seccomp.Attr.ACT_BADARCH, seccomp.KILL_PROCESS)
    program.set_attr(seccomp.Attr.CTL_OPTIMIZE, 2)  # a tree, which the kernel also loads sooner than a list
    for rule in _rules(seccomp, *grants):
        program.add_rule(*rule)
    # libseccomp writes only to a descriptor, in one piece. This one needs no file system, and takes all or nothing.
    near, far = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET | _socket.SOCK_NONBLOCK)
    try:
        program.export_bpf(far)
        return near.recv(_LARGEST_FILTER)
    finally:
        near.close()
        far.close()


def _binding() -> Any:
    """pyseccomp asks ldconfig or a compiler where the library is. Alpine has neither, so there we ask the loader."""
    try:
        return import_module("pyseccomp")
    except RuntimeError:
        pass
    try:
        ctypes.CDLL(_LIBRARY)
    except OSError as error:
        raise ConfinementError(
            f"libseccomp cannot be loaded ({error}); install it, on Debian as libseccomp2, on Alpine as libseccomp"
        ) from None
    finder: Any = import_module("ctypes.util")
    find = finder.find_library
    finder.find_library = lambda name: _LIBRARY if name == "seccomp" else find(name)
    try:
        return import_module("pyseccomp")
    finally:
        finder.find_library = find


def load_filter(program: bytes) -> None:
    """In the child."""
    program = program.replace(struct.pack("I", _OWN_PID), struct.pack("I", os.getpid()))
    address = address_of(program)
    try:
        call(libc.prctl, _PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, struct.pack("HP", len(program) // 8, address), 0, 0)
    except OSError as error:
        raise OSError(
            error.errno, f"the kernel refused the filter ({error.strerror}); it needs CONFIG_SECCOMP_FILTER"
        ) from None
