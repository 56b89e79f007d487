"""Puts every wall up, in order, and says which are missing."""

import os
import resource
from collections.abc import Callable
from typing import Any

from supervisor.ipc import Wall, Walls
from supervisor.walls import landlock, privileges, rlimits, seccomp


class Confinement:
    """Made in the fork server, which takes the steps that are the same for every child. Children inherit them."""

    def __init__(self) -> None:
        self._missing: dict[Wall, str] = {}
        self._has_capabilities = privileges.may_have_capabilities()
        self._attempt("privileges", privileges.forbid_gains)
        self._attempt("rlimits", rlimits.forbid_dumps)

    def confine(self, walls: Walls, mapped: int) -> dict[Wall, str]:
        """In a child that has `mapped` bytes of address space. Returns why any wall is missing."""
        if walls.directory is not None:
            os.chdir(walls.directory)
        self._attempt("landlock", landlock.restrict, walls.readable, walls.writable)
        self._attempt("rlimits", rlimits.restrict, walls, mapped)
        if self._has_capabilities:
            self._attempt("privileges", privileges.drop_capabilities)
        if walls.seccomp is not None:
            self._attempt("seccomp", seccomp.load_filter, walls.seccomp)
        return self._missing

    def _attempt(self, wall: Wall, step: Callable[..., None], *args: Any) -> None:
        try:
            step(*args)
        except OSError as error:
            self._missing[wall] = error.strerror or str(error)


def rehearse() -> None:
    """Run as much of `confine` as can be run twice."""
    try:
        rlimits.lower(resource.RLIMIT_CORE, 0)
        landlock.handled()
    except OSError:
        pass
