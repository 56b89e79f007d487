"""When `--once` may leave a partition to the daemon that holds it."""

import msgspec

from supervisor.daemon.backend import Progress, Status
from supervisor.daemon.redis.connection import Keys
from supervisor.daemon.redis.streams import is_drained

KEYS = Keys("s", 0)


def commit(client, plugin, count, source=""):
    client.hset(KEYS.statuses, plugin, msgspec.json.encode(Status(plugin, condition="running")))
    progress = Progress({"id": "0-0", "count": count}, input=source)
    client.hset(KEYS.state(plugin), "progress", msgspec.json.encode(progress))


def test_a_chain_is_drained_only_when_each_of_its_plugins_is(server, monkeypatch):
    client = server.client
    client.xadd(KEYS.input, {"data": "{}"})
    commit(client, "reader", 0, "parser")
    assert not is_drained(client, KEYS)  # the parser has yet to start
    commit(client, "parser", 0)
    assert not is_drained(client, KEYS)

    def hget_after_the_parsers_commit(key, field, hget=client.hget):
        if key == KEYS.state("parser"):
            client.xadd(KEYS.output("parser"), {"data": "{}"})
            commit(client, "parser", 1)
        return hget(key, field)

    with monkeypatch.context() as patch:
        patch.setattr(client, "hget", hget_after_the_parsers_commit)
        assert not is_drained(client, KEYS)
    commit(client, "reader", 1, "parser")
    assert is_drained(client, KEYS)
