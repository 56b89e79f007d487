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
