"""Landlock: the files that a child may open. It denies all else that the running kernel lets it deny."""

import functools
import os
import stat
import struct

from supervisor.errors import ConfigError
from supervisor.walls.libc import call, libc

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION, _PATH_BENEATH = 1, 1

_WRITE_FILE, _READ_FILE, _REMOVE_FILE, _MAKE_FILE, _REFER, _TRUNCATE = (1 << bit for bit in (1, 2, 5, 8, 13, 14))
_FOR_FILES = _WRITE_FILE | _READ_FILE | _TRUNCATE
_WRITING = _WRITE_FILE | _TRUNCATE | _MAKE_FILE | _REMOVE_FILE | _REFER
_FILE_RIGHTS_BY_VERSION = {1: 13, 2: 14, 3: 15, 4: 15}  # later versions know at least 16


def version() -> int:
    """Raises OSError if the kernel has no Landlock."""
    try:
        return call(libc.syscall, _CREATE_RULESET, None, 0, _ASK_VERSION)
    except OSError as error:
        advice = "it needs Linux 5.13 or later, with landlock in the lsm= list and allowed by any outer seccomp profile"
        raise OSError(error.errno, f"the kernel does not offer it ({error.strerror}); {advice}") from None


@functools.cache
def handled() -> tuple[int, bytes]:
    """The rights to files that this kernel knows, and the attributes of a ruleset that denies all that it can."""
    abi = version()
    files = (1 << _FILE_RIGHTS_BY_VERSION.get(abi, 16)) - 1
    tcp = 0b11 if abi >= 4 else 0  # bind and connect
    scopes = 0b11 if abi >= 6 else 0  # abstract sockets and signals
    return files, struct.pack("QQQ", files, tcp, scopes)


def restrict(readable: list[bytes], writable: list[bytes]) -> None:
    files, attributes = handled()
    ruleset = call(libc.syscall, _CREATE_RULESET, attributes, len(attributes), 0)
    try:
        for paths, rights in ((readable, _READ_FILE), (writable, _WRITING)):
            for path in paths:
                _grant(ruleset, path, rights & files)
        call(libc.syscall, _RESTRICT_SELF, ruleset, 0)
    finally:
        os.close(ruleset)


def _grant(ruleset: int, path: bytes, rights: int) -> None:
    try:
        target = os.open(path, os.O_PATH)
        try:
            if not stat.S_ISDIR(os.fstat(target).st_mode):
                rights &= _FOR_FILES
            call(libc.syscall, _ADD_RULE, ruleset, _PATH_BENEATH, struct.pack("=Qi", rights, target), 0)
        finally:
            os.close(target)
    except OSError as error:  # not a missing wall, so best_effort must not carry on without Landlock
        raise ConfigError(f"cannot grant access to {os.fsdecode(path)!r}: {error.strerror}") from None
