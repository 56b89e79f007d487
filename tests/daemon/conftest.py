from contextlib import ExitStack, closing

import pytest
from rigs import CustomRedis, FileRig, RedisRig, RedisServer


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


@pytest.fixture
def new_server(tmp_path):
    servers = []

    def new_server(*options):
        servers.append(CustomRedis(tmp_path / f"redis{len(servers)}", *options))
        return servers[-1]

    yield new_server
    for server in servers:
        server.kill()


@pytest.fixture
def rig_on(tmp_path):
    """Makes the test's one rig, on a server of its choice. Its daemons reach that through `proxy`, if one is given."""
    with ExitStack() as stack:

        def rig_on(server, proxy=None):
            rig = RedisRig(tmp_path / "rig", server)
            if proxy:
                stack.callback(proxy.close)
                rig.where[1] = proxy.url
            return stack.enter_context(closing(rig))

        yield rig_on
