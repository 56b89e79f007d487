import logging
import os

import pytest
from hypothesis import HealthCheck, settings
from support import ENGINES, FUZZ_FACTOR

from supervisor import Sandbox, templates
from supervisor.host import awaiting, tenure
from supervisor.host.startup import Blueprint

REPORTS = os.environ.get("SANITIZER_REPORTS")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60 * FUZZ_FACTOR,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=ENGINES)
def lua(request):
    return request.param


@pytest.fixture
def start():
    """Starts sandboxes, and stops them after the test. Keywords that `Sandbox` does not take are settings."""
    started = []

    def start(template=templates.protected, **keywords):
        options = {key: keywords.pop(key) for key in ("script", "source", "functions", "state_file") if key in keywords}
        started.append(Sandbox(template, keywords, **options))
        return started[-1]

    yield start
    for sandbox in started:
        sandbox.stop()


@pytest.fixture
def patience(monkeypatch):
    """Other tests can keep a child from its core for longer than it has to say where time_limit found it."""
    for module in (awaiting, tenure):
        monkeypatch.setattr(module, "GRACE", 10)


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "supervisor")
    return caplog


@pytest.fixture(autouse=bool(REPORTS))
def room_for_the_sanitizers(monkeypatch):
    """Under sanitize.sh. They make system calls that the filter forbids, need memory, and write reports."""
    build = Blueprint.start

    def start(blueprint):
        message = build(blueprint)
        walls = message.walls
        walls.seccomp, walls.address_space = None, 0
        walls.writable, walls.file_size = [*walls.writable, os.fsencode(REPORTS)], walls.file_size or 1 << 20
        return message

    monkeypatch.setattr(Blueprint, "start", start)
