"""What the methods of a sandbox do once they have the turn. Each job takes the session that is to serve it."""

from collections.abc import Callable, Mapping
from typing import Any

from supervisor.errors import ConversionError
from supervisor.host import handles
from supervisor.host.batches import Batch
from supervisor.host.session import Session
from supervisor.host.shapes import R, TypeForm, shape_of

Limits = Mapping[str, int | float | str]


async def call(session: Session, name: str, args: tuple[Any, ...], returns: TypeForm[R], limits: Limits | None) -> R:
    shape, checked = shape_of(returns), session.check_limits(limits)
    return await session.build(shape, await session.result_of(session.talk.call_request(name, args), checked))


async def execute(
    session: Session,
    code: str | bytes,
    args: tuple[Any, ...],
    name: str | None,
    is_expression: bool,
    returns: TypeForm[R],
    limits: Limits | None,
) -> R:
    shape, checked = shape_of(returns), session.check_limits(limits)
    request = session.execute_request(code, args, name, is_expression)
    return await session.build(shape, await session.result_of(request, checked))


async def run_batch(
    session: Session, name: str, batch: Batch, keep_going: bool, meanwhile: Callable[[], None] | None = None
) -> None:
    if not all(handles.belongs_to(function, session) for function in batch.functions):
        raise ConversionError("the items hold a Lua function from before a restart")
    await session.run_batch(name, batch, keep_going, meanwhile)
    await session.build(batch.builder, batch)
