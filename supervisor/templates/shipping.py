"""Carries Python callables, closures included, to another process. Nothing here ever reads what a child wrote."""

import dis
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from supervisor.errors import TemplateError


class Parcel(NamedTuple):
    """A Python special, ready to go to a child."""

    data: bytes
    name: str


def callable_name(function: object) -> str:
    return str(getattr(function, "__qualname__", type(function).__name__))


def parcel(special: Any) -> Parcel:
    name = callable_name(special)
    return Parcel(dumps(_by_value(special), f"special {name}"), name)


def dumps(value: object, what: str) -> bytes:
    import dill

    try:
        return bytes(dill.dumps(value, recurse=True))
    except Exception as error:
        raise TemplateError(f"{what} cannot be sent to another process: {error}") from error


def loads(data: bytes) -> Any:
    import dill

    return dill.loads(data)


def _by_value(function: Any) -> Any:
    """A copy that dill sends by value, so that the child need not import, and so run, the module around it."""
    if not isinstance(function, types.FunctionType):
        return function
    copy = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def import_ahead(function: Any) -> None:
    """Make the imports that `function`, or a function that it names, would make once files are out of reach."""
    seen: set[int] = set()
    waiting = [function]
    while waiting:
        current = waiting.pop()
        if id(current) in seen:
            continue
        seen.add(id(current))
        if not isinstance(current, types.FunctionType):
            inner = getattr(current, "__func__", None) or getattr(current, "func", None) or type(current).__call__
            waiting += [inner] if isinstance(inner, types.FunctionType | types.MethodType) else []
            continue
        named = [cell.cell_contents for cell in current.__closure__ or ()]
        for code in _code_objects(current.__code__):
            named += [current.__globals__.get(name) for name in code.co_names]
            _run_imports(code, current.__globals__)
        waiting += [
            other for other in named if isinstance(other, types.FunctionType) and other.__module__ == current.__module__
        ]


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_objects(constant)


def _run_imports(code: types.CodeType, namespace: dict[str, Any]) -> None:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            try:
                __import__(step.argval, namespace, None, names.argval or (), level.argval)
            except ImportError:
                pass  # it may be optional; if not, the function raises when it gets there
