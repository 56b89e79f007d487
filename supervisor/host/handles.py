"""`supervisor.handles`: Lua functions that the host holds by number. runtime/core/handles.c is the other end.

A number means something only to the session that it came from, so a child can name no other's function. The numbers of
dropped functions go in front of the next message to the child, when all that the child has sent has been read.
"""

import weakref
from collections import deque
from collections.abc import Mapping
from typing import Any, NoReturn

import msgspec

from supervisor import ipc
from supervisor.data.values import MOST_HANDLES, Handle
from supervisor.errors import ConversionError
from supervisor.host.encoding import refuse_function
from supervisor.host.protocol import Conversation, Question
from supervisor.host.shapes import ANYTHING, shape_of


class LuaFunction(Handle):
    """A function in a sandbox with `supervisor.handles`. It keeps that sandbox from being dropped."""

    __slots__ = ("__weakref__", "_number", "_session")

    def __init__(self, session: Any, number: int) -> None:
        self._session, self._number = session, number

    def __call__(self, *args: Any, returns: Any = ANYTHING, limits: Mapping[str, Any] | None = None) -> Any:
        """Like `Sandbox.call`. If it came from an `AsyncSandbox`, await the result."""
        session = self._session
        return session.do(session.attend, self._invoke, args, returns, limits)

    async def _invoke(self, session: Any, args: tuple[Any, ...], returns: Any, limits: Any) -> Any:
        if session.is_over and session.may_restart:
            raise ConversionError(f"this Lua function is gone with the child that made it ({session.error()})")
        shape, checked = shape_of(returns), session.check_limits(limits)
        request = ipc.Invoke(self._number, session.talk.encoder.arguments(args))
        return await session.build(shape, await session.result_of(request, checked))

    def __repr__(self) -> str:
        return f"<LuaFunction {self._number} of pid {self._session.child.pid}>"

    def __copy__(self) -> "LuaFunction":
        return self

    def __deepcopy__(self, _: object) -> "LuaFunction":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a LuaFunction cannot be pickled: it lives in its sandbox's child")


def belongs_to(function: Any, session: object) -> bool:
    return function._session is session


def reference(function: Any, session: object) -> Any:
    """What stands for `function` in a message to the child of `session`."""
    if not belongs_to(function, session):
        refuse_function(function)
    return msgspec.msgpack.Ext(ipc.FUNCTION_EXTENSION, function._number.to_bytes(8))


class Handles:
    """All the functions that one child is keeping for the host."""

    def __init__(self, session: object) -> None:
        self._session = weakref.ref(session)  # or a sandbox that is dropped would wait for the collector
        self._held: dict[int, weakref.ref[LuaFunction]] = {}
        self._dropped: deque[int] = deque()  # which any thread adds to
        self._passing: list[LuaFunction] = []  # in the message that is being made

    def adopt(self, code: int, data: memoryview) -> Any:
        """The `ext_hook` of the session's decoders."""
        if code != ipc.FUNCTION_EXTENSION:
            return msgspec.msgpack.Ext(code, bytes(data))
        number, dropped = int.from_bytes(data[:8]), self._dropped
        if len(data) != 8 or not 0 < number < 1 << 53:
            raise ValueError("a malformed function")
        known = self._held.get(number)
        if known is None and len(self._held) >= MOST_HANDLES:
            raise ValueError(f"more than {MOST_HANDLES} functions")
        function = known and known()
        if function is None:
            function = LuaFunction(self._session(), number)
            self._held[number] = weakref.ref(function, lambda _: dropped.append(number))
        return function

    def refer(self, function: LuaFunction) -> Any:
        extension = reference(function, self._session())
        self._passing.append(function)
        return extension

    def with_releases(self, frame: bytes) -> bytes:
        released = []
        while self._dropped:
            number = self._dropped.popleft()
            if (known := self._held.get(number)) and known() is None:  # else the child has sent it again since
                del self._held[number]
                released.append(number)
        self._passing.clear()
        return ipc.frame(ipc.Release(released, msgspec.Raw(frame[4:]))) if released else frame


class HandlingConversation(Conversation):
    """So that a sandbox without handles pays nothing for them."""

    def __init__(self, session: object, *args: Any) -> None:
        super().__init__(*args)
        self._handles = handles = Handles(session)
        self.encoder.refer, self._decoders = handles.refer, self._decoders.with_extensions(handles.adopt)

    def begin(self, *args: Any, **keywords: Any) -> bytes:
        return self._handles.with_releases(super().begin(*args, **keywords))

    def answer(self, question: Question, result: Any, error: Exception | None = None) -> bytes:
        return self._handles.with_releases(super().answer(question, result, error))
