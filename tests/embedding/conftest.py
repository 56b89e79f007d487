import asyncio
import inspect

import pytest
from support import ENGINES

from supervisor import AsyncPool, AsyncSandbox, Pool, Sandbox, templates


class Face:
    """Opens sandboxes and pools of one engine, so that one test drives the blocking and the asyncio classes alike."""

    def __init__(self, lua, is_async):
        self.lua, self.is_async = lua, is_async
        self.loop = asyncio.new_event_loop()
        self.opened = []

    def sandbox(self, config=None, template=templates.protected, **keywords):
        return self._open(AsyncSandbox if self.is_async else Sandbox, template, config, keywords)

    def pool(self, config=None, **keywords):
        return self._open(AsyncPool if self.is_async else Pool, templates.protected, config, {"size": 1, **keywords})

    def _open(self, kind, template, config, keywords):
        made = kind(template, {"lua": self.lua, **(config or {})}, **keywords)
        self.opened.append(Driven(self.wait(made.open()), self) if self.is_async else made)
        return self.opened[-1]

    def wait(self, result):
        """Inside a host function the awaitable is left for the sandbox to await."""
        if inspect.isasyncgen(result):
            return self._items(result)
        if inspect.isawaitable(result) and not self.loop.is_running():
            return self.loop.run_until_complete(result)
        return result

    def _items(self, results):
        while (item := self.wait(anext(results, self))) is not self:
            yield item


class Driven:
    def __init__(self, inner, face):
        self.inner, self._wait = inner, face.wait

    def __getattr__(self, name):
        member = getattr(self.inner, name)
        return (lambda *args, **keywords: self._wait(member(*args, **keywords))) if callable(member) else member


def _face(lua, is_async):
    face = Face(lua, is_async)
    yield face
    for opened in face.opened:
        opened.close()
    face.loop.run_until_complete(face.loop.shutdown_asyncgens())
    face.loop.close()


@pytest.fixture(params=[*ENGINES, "asyncio"])
def face(request):
    """Each engine on the blocking face, and one on asyncio's."""
    yield from _face(*(("5.4", True) if request.param == "asyncio" else (request.param, False)))


@pytest.fixture(params=["blocking", "asyncio"])
def either(request):
    """For what no engine has a part in."""
    yield from _face("5.4", request.param == "asyncio")
