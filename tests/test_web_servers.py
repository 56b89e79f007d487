"""200 requests at once, a tenth of them runaway, through real servers on loopback."""

import importlib.util
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from support import ROOT, is_dead, need, python, wait_until

SERVERS = {
    "uwsgi": "--master --processes 4 --threads 4 --need-app --http-socket fd://{fd} --module web_app:wsgi",
    "gunicorn": "--preload --worker-class gevent --workers 2 --bind fd://{fd} web_app:wsgi",
    "uvicorn": "--lifespan off --fd {fd} web_app:asgi",
}


@pytest.mark.parametrize("name", SERVERS)
def test_no_good_request_fails(name, tmp_path):
    program = Path(sys.executable).with_name(name)
    need(program.exists(), name)
    paths = ["runaway" if number % 10 == 5 else str(number) for number in range(200)]
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=256))
        server = subprocess.Popen(
            [program, *SERVERS[name].format(fd=listener.fileno()).split()],
            pass_fds=[listener.fileno()],
            cwd=tmp_path,
            env={"PATH": os.environ["PATH"], "PYTHONPATH": str(ROOT / "tests"), "HOME": str(tmp_path)},
            stdout=stack.enter_context((tmp_path / "log").open("wb")),
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        stack.callback(server.wait)
        stack.callback(os.killpg, server.pid, signal.SIGKILL)
        clients = [stack.enter_context(socket.create_connection(listener.getsockname(), 60)) for _ in paths]
        for client, path in zip(clients, paths, strict=True):
            client.sendall(f"GET /{path} HTTP/1.0\r\n\r\n".encode())
        replies = [b"".join(iter(lambda client=client: client.recv(4096), b"")) for client in clients]
        descendants = [process.pid for process in psutil.Process(server.pid).children(recursive=True)]
    log = (tmp_path / "log").read_text()
    bodies = [reply.partition(b"\r\n\r\n")[2].decode() for reply in replies]
    assert bodies == ["time_limit" if path == "runaway" else str(int(path) + 1) for path in paths], log
    assert "Traceback" not in log, log
    wait_until(lambda: all(map(is_dead, descendants)))


@pytest.mark.parametrize("order", ["patch(); prepare()", "prepare(); patch()"])
def test_greenlets_take_turns_whenever_gevent_came(order):
    need(importlib.util.find_spec("gevent"), "gevent")
    code = f"""
        import time
        def patch():
            from gevent import monkey
            monkey.patch_all()
        def prepare():
            global supervisor, shared, pool
            import supervisor
            functions = {{"nap": lambda n: time.sleep(0.001) or n}}
            shared = supervisor.Sandbox(supervisor.templates.minimal, functions=functions)
            pool = supervisor.Pool(supervisor.templates.minimal, size=2, functions=functions)
        {order}
        import gevent
        def work(n):
            fresh = supervisor.run("return ...", supervisor.templates.minimal, args=[n])
            return fresh, shared.call("nap", n), pool.run("return nap(...)", n), *pool.map("nap", [n])
        print([job.get() for job in [gevent.spawn(work, n) for n in range(40)]] == [(n,) * 4 for n in range(40)])
        endless = supervisor.Sandbox(supervisor.templates.minimal, {{"instruction_limit": 0, "time_limit": 0}})
        gevent.spawn_later(0.05, endless.stop)  # which runs only if the call lets it
        try:
            endless.execute("while true do end")
        except supervisor.SandboxTerminated as error:
            print(error)
    """
    assert python(code).splitlines() == ["True", "the sandbox was stopped"]
