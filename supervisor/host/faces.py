"""What the blocking and the asyncio classes have in common: their constructors, and all that needs no waiting."""

import logging
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

from supervisor.data.values import Convert
from supervisor.errors import ConfigError, SandboxError, SandboxTerminated
from supervisor.host.batches import Batcher
from supervisor.host.handles import reference
from supervisor.host.keeper import Keeper, S
from supervisor.host.modules import Modules
from supervisor.host.profiles import Profile
from supervisor.host.protocol import check_function_name
from supervisor.host.recipe import OnPrint, Recipe, StrPath
from supervisor.host.session import Session
from supervisor.host.settings import settings_of
from supervisor.host.shapes import shape_of
from supervisor.host.startup import Functions
from supervisor.templates.template import Template, pattern_of
from supervisor.usage import Usage

F = TypeVar("F", bound="SandboxFace[Any]")


class SandboxFace(Generic[S]):
    _keeper: Keeper[S]
    _direct: S | None  # the session, if a plain call needs nothing but to be sent

    def __init__(
        self,
        template: Template,
        config: Mapping[str, Any] | None = None,
        *,
        script: StrPath | None = None,
        source: str | bytes | None = None,
        functions: Functions | None = None,
        state_file: StrPath | None = None,
        logger: logging.Logger | None = None,
        name: str | None = None,
        modules: Modules | None = None,
        convert: Convert | None = None,
        on_print: OnPrint | None = None,
        restart: bool = False,
    ) -> None:
        pattern, settings = pattern_of(template), settings_of(config)
        recipe = Recipe(pattern, settings, script, source, functions, logger, name, modules, convert, on_print, restart)
        self._begin(recipe.detached() if restart else recipe, state_file)

    @abstractmethod
    def _begin(self, recipe: Recipe, state_file: StrPath | None) -> None:
        """Make a session, and `_hold` it."""

    def _hold(self, session: S) -> None:
        self._keeper = Keeper(session)
        self._direct = None if session.may_restart or session.has_handles else session

    @property
    def _session(self) -> S:
        return self._keeper.session

    def _batcher(self, name: str, items: Iterable[Any], returns: Any) -> Batcher:
        check_function_name(name)
        session = self._session
        batcher = Batcher(items, session.config, False, session.convert, shape_of(returns))
        if session.has_handles:
            keeper = self._keeper
            batcher.allow_functions(lambda function: reference(function, keeper.session))
        return batcher

    @property
    def restarts(self) -> int:
        """How many times `restart=True` has replaced the child."""
        return self._keeper.restarts

    @property
    def pid(self) -> int:
        session = self._keeper.launched
        if not session.is_launched:
            raise SandboxError("the sandbox has not been opened")
        return session.child.pid

    @property
    def confinement(self) -> frozenset[str]:
        """The walls in force, of "rlimits", "seccomp" and "landlock"."""
        return self._session.walls

    @property
    def alive(self) -> bool:
        return self._session.is_alive()

    @property
    def error(self) -> SandboxTerminated | None:
        """What ended the sandbox; None while it lives, and after an orderly `close`."""
        return self._session.error()

    @property
    def usage(self) -> Usage:
        return self._session.usage()

    def profile(self) -> Profile:
        """For a `with` block, during which the script is sampled a thousand times a second."""
        return Profile(self._keeper)

    def __repr__(self) -> str:
        session, condition = self._session, "not started"
        if session.is_launched:
            condition = f"pid {self.pid}, {'ended' if session.is_over else 'running'}"
        return f"<{type(self).__name__} of {session.blueprint.template_name}, {condition}>"

    def __reduce__(self) -> Any:
        raise TypeError("a sandbox cannot be pickled or copied; its template, its config and its snapshot() can")


def face_for(kind: type[F], session: Session) -> F:
    """A `Sandbox` or an `AsyncSandbox` around a session that a pool has opened."""
    face = kind.__new__(kind)
    face._hold(session)
    return face


class PoolFace:
    def __init__(
        self,
        template: Template,
        config: Mapping[str, Any] | None = None,
        *,
        size: int | None = None,
        script: StrPath | None = None,
        source: str | bytes | None = None,
        functions: Functions | None = None,
        logger: logging.Logger | None = None,
        name: str | None = None,
        modules: Modules | None = None,
        convert: Convert | None = None,
        on_print: OnPrint | None = None,
    ) -> None:
        if size is not None and (isinstance(size, bool) or not isinstance(size, int) or size < 1):
            raise ConfigError(f"size must be a whole number of at least 1 (got {size!r})")
        self._size, self._config = size or len(os.sched_getaffinity(0)), settings_of(config)
        self._convert = convert
        others = (self._config, script, source, functions, logger, name, modules, convert, on_print)
        self._begin(lambda: Recipe(pattern_of(template), *others).fixed())

    @abstractmethod
    def _begin(self, read_recipe: Callable[[], Recipe]) -> None:
        """`read_recipe` is for the moment when the pool opens, and may block."""

    def _batcher(self, name: str, items: Iterable[Any], returns: Any) -> Batcher:
        check_function_name(name)
        return Batcher(items, self._config, True, self._convert, shape_of(returns))


def closed_pool() -> SandboxTerminated:
    return SandboxTerminated("the pool is closed")
