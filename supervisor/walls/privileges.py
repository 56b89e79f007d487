"""Gives up root's powers, and every way of getting them back."""

import struct

from supervisor.walls.libc import call, libc

_PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 24, 38
_CAPABILITY_VERSION_3 = 0x20080522
_capset = libc.capset  # looked up in the fork server; in each child that would touch thirty pages


def forbid_gains() -> None:
    try:
        call(libc.prctl, _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    except OSError as error:
        raise OSError(error.errno, f"the kernel refused no_new_privs ({error.strerror})") from None
    capability = 0
    while libc.prctl(_PR_CAPBSET_DROP, capability, 0, 0, 0) == 0:  # it matters only to root, and only root can
        capability += 1


def may_have_capabilities() -> bool:
    try:
        with open("/proc/self/status", "rb") as status:
            return not any(line.split() == [b"CapPrm:", b"0" * 16] for line in status)
    except OSError:
        return True


def drop_capabilities() -> None:
    try:
        call(_capset, struct.pack("Ii", _CAPABILITY_VERSION_3, 0), bytes(24))
    except OSError as error:
        advice = "allow it in the outer seccomp profile, or run as a user without capabilities"
        raise OSError(error.errno, f"the kernel refused capset ({error.strerror}); {advice}") from None
