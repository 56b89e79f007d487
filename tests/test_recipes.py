"""What test_examples.py cannot run of docs/recipes.md: the servers, and what the recipes say beside their code."""

import http.client
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path

import pytest
from support import ROOT, SPIN, is_dead, need, wait_until, write

from supervisor import Sandbox, templates

PAGE = (ROOT / "docs/recipes.md").read_text()


@pytest.mark.parametrize("name", ["gunicorn", "uwsgi"])
def test_the_application_is_served_as_the_page_says(name, tmp_path):
    program = Path(sys.executable).with_name(name)
    need(program.exists(), name)
    write(tmp_path / "app.py", re.search(r"```python app.py\n(.*?)```", PAGE, re.DOTALL)[1])
    flags = re.search(rf"^{name} (.*)", PAGE, re.MULTILINE)[1]
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server = subprocess.Popen(
            [program, *flags.replace("127.0.0.1:8000", f"fd://{listener.fileno()}").split()],
            pass_fds=[listener.fileno()],
            cwd=tmp_path,
            env={"PATH": os.environ["PATH"], "HOME": str(tmp_path)},
            start_new_session=True,
        )
        stack.callback(server.wait)
        stack.callback(os.killpg, server.pid, signal.SIGKILL)

        def post(code):
            with closing(http.client.HTTPConnection(*listener.getsockname(), timeout=30)) as connection:
                connection.request("POST", "/", code)
                reply = connection.getresponse()
                return reply.status, reply.read().decode()

        status, text = post(SPIN)
        assert (status, "instruction_limit" in text, post("return _VERSION")) == (422, True, (200, "Lua 5.4"))
        assert (post("return 1 + 1"), post("")[0]) == ((200, "2"), 400)


def test_a_sandbox_that_a_cache_drops_ends_by_itself():
    sandbox_for = lru_cache(maxsize=1)(lambda source: Sandbox(templates.standard, source=source, restart=True))
    assert sandbox_for("x = 1").eval("x") == 1
    pid = sandbox_for("x = 1").pid
    sandbox_for("x = 2").close()
    wait_until(lambda: is_dead(pid), 5)
