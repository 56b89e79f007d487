import pytest
from followers import Clock, Follower


@pytest.fixture
def log(tmp_path):
    """The input, alone in its folder."""
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/app.log").touch()
    return tmp_path / "logs/app.log"


@pytest.fixture
def follower(log, tmp_path, monkeypatch):
    follower = Follower(log, tmp_path / "out", Clock(monkeypatch))
    yield follower
    follower.kill()


@pytest.fixture(params=["running", "down"])
def look(request, follower):
    """Lets the follower catch up; it is either running all along, or down in between."""
    if request.param == "down":
        return follower.once
    follower.start()
    return lambda: follower.poll(seconds=1)
