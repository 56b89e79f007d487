import pytest
from rigs import FileRig, RedisRig, RedisServer


@pytest.fixture
def server(tmp_path):
    server = RedisServer(tmp_path)
    yield server
    server.kill()


@pytest.fixture
def new_rig(request, tmp_path):
    rigs = []

    def new_rig(kind, **options):
        name = f"s{len(rigs)}"
        home = tmp_path / name
        rigs.append(
            FileRig(home) if kind == "files" else RedisRig(home, request.getfixturevalue("server"), name, **options)
        )
        return rigs[-1]

    yield new_rig
    for rig in rigs:
        rig.close()


@pytest.fixture(params=["files", "redis"])
def kind(request):
    return request.param


@pytest.fixture
def rig(new_rig, kind):
    return new_rig(kind)


@pytest.fixture
def files(new_rig):
    return new_rig("files")
