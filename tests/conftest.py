import logging

import pytest
from hypothesis import HealthCheck, settings
from support import ENGINES, FUZZ_FACTOR

from supervisor import Sandbox, templates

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
def log(caplog):
    caplog.set_level(logging.DEBUG, "supervisor")
    return caplog
