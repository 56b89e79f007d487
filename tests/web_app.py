"""The application that test_web_servers.py serves. `/N` answers N + 1, by a route that N picks; `/runaway` spins.

It uses sandboxes while it is imported, as one that is preloaded before the server forks or patches may.
"""

import asyncio
import os

from supervisor import AsyncSandbox, LimitExceeded, Pool, Sandbox, run, templates

SOURCE = "function step(n) return n + 1 end"
RUNAWAY = {"instruction_limit": 0, "time_limit": 0.3}

pool = Pool(templates.minimal, size=2, source=SOURCE)
shared = {os.getpid(): Sandbox(templates.minimal, source=SOURCE)}


def answer(path):
    if path == "/runaway":
        return run("while true do end", templates.minimal, RUNAWAY)
    number = int(path[1:])
    if number % 4 == 0:
        return run("return ... + 1", templates.minimal, args=[number])
    if number % 4 == 1:
        return pool.run("return step(...)", number)
    if number % 4 == 2:
        return sum(pool.map("step", [number]))
    if os.getpid() not in shared:
        shared[os.getpid()] = Sandbox(templates.minimal, source=SOURCE)
    return shared[os.getpid()].call("step", number)


def wsgi(environ, start_response):
    try:
        body = answer(environ["PATH_INFO"])
    except LimitExceeded as error:
        body = error.limit
    start_response("200 OK", [])
    return [str(body).encode()]


async def asgi(scope, receive, send):
    is_runaway = scope["path"] == "/runaway"
    functions = {"echo": lambda value: asyncio.sleep(0, value)}
    try:
        async with AsyncSandbox(templates.minimal, RUNAWAY if is_runaway else None, functions=functions) as sandbox:
            body = await sandbox.execute(
                "while true do end" if is_runaway else "return echo(...) + 1", scope["path"][1:]
            )
    except LimitExceeded as error:
        body = error.limit
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": str(body).encode()})
