"""`luasup feed`, and the number of partitions."""

import bz2
import gzip
import io
import json
import zlib

import pytest
from rigs import free_port, stop
from support import luasup, wait_until, write

from supervisor import ConfigError
from supervisor.daemon.redis import feedfile
from supervisor.daemon.redis.connection import Connection
from supervisor.daemon.redis.feed import Feeder
from supervisor.daemon.redis.feedfile import FeedFile
from supervisor.daemon.redis.partitions import PartitionCount
from supervisor.daemon.redis.streams import read_statuses

ECHO = "function process_message(message) inject_message(message) return 0 end"
EVENTS = [{"n": n, "user": {"id": f"u{n}"}} for n in range(40)]
TEXT = "".join(f"{json.dumps(event)}\n" for event in EVENTS)


class Trickle(io.RawIOBase):
    """A pipe that brings one byte at a time."""

    def __init__(self, data):
        self.source = io.BytesIO(data)

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.source.readinto(memoryview(buffer)[:1])


def opened(data):
    return FeedFile("in", io.BufferedReader(Trickle(data)))


def feed(server, data, partitions=None, key="user.id"):
    said = []
    Feeder(Connection(server.url), "s", key, said.append).feed(opened(data), partitions)
    return said


def entries(server, partition):
    return [entry[b"data"] for _, entry in server.client.xrange(f"s:{partition}")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_gzip_is_read(encoding):
    lines = opened(gzip.compress(TEXT.encode(encoding))).lines()
    assert [(number, json.loads(line)) for number, line in lines] == list(enumerate(EVENTS, 1))


@pytest.mark.parametrize(
    ("data", "remedy"),
    [
        (json.dumps(EVENTS).encode(), r"array.*jq -c '\.\[\]'"),
        (json.dumps(EVENTS, indent=2).encode("utf-16"), "array"),
        (b'\n[\n{"n": 1}\n]', "array"),
        (json.dumps(EVENTS[0], indent=2).encode(), r"pretty-printed.*jq -c \."),
        (b'{"n": 1,\n "user": 2}', "pretty-printed"),
        (TEXT.encode("utf-16-be"), "iconv -f utf-16be"),
        (TEXT.replace("\n", "\r").encode(), "CR alone"),
        (bz2.compress(TEXT.encode()), "bzcat"),
        (gzip.compress(TEXT.encode())[:12], "cut short"),
    ],
    ids=lambda value: value[:5] if isinstance(value, str) else "",
)
def test_what_is_not_json_lines_is_refused_with_the_remedy(data, remedy):
    with pytest.raises(ConfigError, match=remedy):
        opened(data).lines()


def test_a_bad_first_line_or_a_long_one_is_only_left_out(server, monkeypatch):
    monkeypatch.setattr(feedfile, "LONGEST_LINE", 100)
    said = feed(server, b'[{"n": 1}]\n{"n": 2}\n{"n": "%s"}\n{"n": 3}' % (b"x" * 300), key="n")
    assert (entries(server, 0), [text[:5] for text in said]) == ([b'{"n": 2}', b'{"n": 3}'], ["in:1:", "in:3:"])


def test_a_damaged_gzip_says_how_far_it_got(server):
    with pytest.raises(ConfigError, match="40 entries were added, up to line 40"):
        feed(server, gzip.compress(TEXT.encode())[:-4])
    assert len(entries(server, 0)) == 40


def test_odd_values_are_fed_as_they_are(server):
    hashed = {b'"Jos\xe9"': b"Jos\xe9", rb'"\ud83d"': "\ufffd".encode(), b"NaN": b"NaN", b"1" * 30: b"1" * 30}
    lines = {b'{"took": NaN, "k": %s}' % text: zlib.crc32(key) % 7 for text, key in hashed.items()}
    assert feed(server, b"\n".join(lines), 7, key="k") == []
    assert {line: partition for partition in range(7) for line in entries(server, partition)} == lines


def test_feed_and_serve_agree_on_the_partitions_of_a_one_node_cluster(new_server, rig_on):
    server = new_server("--cluster-enabled", "yes", "--cluster-port", free_port())
    server.client.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
    rig = rig_on(server)
    rig.plugin("p", ECHO)
    rig.where, rig.partitions = rig.status_where, 4
    path = write(rig.home / "events.gz", gzip.compress(TEXT.encode()))
    wait_until(lambda: server.client.cluster("info")["cluster_state"] == "ok")
    assert luasup("feed", path, *rig.where, "--partitions", 4, "--key", "user.id").text == "40 entries added\n"
    assert (rig.once("--partitions", 2), "has 4 partitions" in rig.log(), rig.output("p")) == (2, True, [])
    assert (rig.once(), sorted(rig.output("p"), key=lambda event: event["n"])) == (0, EVENTS)


def test_feed_keeps_the_number_of_partitions_or_warns(server):
    assert feed(server, b'{"user": {"id": "u1"}}', 8) == feed(server, b'{"user": {"id": "u1"}}') == []
    assert len(entries(server, zlib.crc32(b"u1") % 8)) == 2
    assert "has had 8 partitions" in feed(server, b"", 3)[0]


def test_partitions_that_nobody_recorded_are_found(server):
    server.client.set("{s:0}:partitions", 1)  # as a daemon of version 0.1 left it
    server.client.set("s:900", "not a stream")
    server.client.xadd("s:700", {"data": "{}"})
    assert PartitionCount(Connection(server.url), "s", None, once=True).current(server.client) == 701


def test_a_misspelt_stream_is_told_and_partitions_that_come_later_are_read(server, rig_on):
    rig = rig_on(server)
    rig.plugin("p", ECHO)
    rig.where, rig.partitions = [*rig.status_where, "--lease", 1], 3
    assert (rig.once(), "misspelt?" in rig.log(), server.client.keys()) == (2, True, [])
    with pytest.raises(ConfigError, match="misspelt"):
        read_statuses(Connection(server.url), "s", None)
    daemon = rig.start()
    wait_until(lambda: "has nothing been added yet?" in rig.log())
    feed(server, TEXT.encode(), 3)
    wait_until(lambda: len(rig.output("p")) == 40)
    assert stop(daemon) == 0
