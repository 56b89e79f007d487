"""Redis restarts, fails over, freezes and refuses."""

import shutil
import signal
import subprocess
import threading

import pytest
import redis
from rigs import Proxy, free_port, stop
from support import luasup, need, wait_until, write

from supervisor import ConfigError
from supervisor.daemon.backend import Commit, LaneLost, Progress, StoreError
from supervisor.daemon.redis.connection import Away, Connection, Keys
from supervisor.daemon.redis.faults import lasting_cause
from supervisor.daemon.redis.streams import RedisLane

COUNTER = "count = 0 function process_message(m) count = count + 1 m.count = count inject_message(m) return 0 end"


def lane_on(server, url=None):
    server.client.set("{s:0}:lease", "token")
    lane = RedisLane(Connection(url or server.url), Keys("s", 0), "p", "token", threading.Event())
    lane.load()
    return lane


def add(server, *lines):
    return [server.client.xadd("s:0", {"data": line}) for line in lines]


def commit(lane, chunk):
    lane.commit(Commit(Progress(chunk.after(len(chunk.lines))), b"state", list(chunk.lines), []))


@pytest.mark.parametrize("next_step", ["read", "commit"])
@pytest.mark.parametrize("regrowth", [[], [b"x"], [b"x", b"y", b"z"]], ids=len)
@pytest.mark.parametrize("may_ask_info", [True, False])
def test_work_on_entries_that_a_snapshot_lacks_is_taken_back(new_server, next_step, regrowth, may_ask_info):
    server = new_server(*([] if may_ask_info else ["--rename-command", "INFO", ""]))
    lane = lane_on(server)
    add(server, b"a")
    commit(lane, lane.read(0))
    add(server, b"b")
    server.client.save()
    add(server, b"lost", b"lost")
    chunk = lane.read(0)
    server.kill()
    server.start()
    add(server, *regrowth)
    with pytest.raises(LaneLost):
        lane.read(0) if next_step == "read" else commit(lane, chunk)
    again = lane_on(server).read(0)
    assert (again.lines, again.gap, server.client.xlen("{s:0}:out:p")) == ([b"b", *regrowth], None, 1)


def test_a_restart_is_noticed_though_the_same_ids_come_again(new_server):
    server = new_server()
    lane = lane_on(server)
    server.client.save()
    server.client.xadd("s:0", {"data": "lost"}, id="1-1")
    chunk = lane.read(0)
    server.kill()
    server.start()
    server.client.xadd("s:0", {"data": "new"}, id="1-1")
    with pytest.raises(LaneLost):
        commit(lane, chunk)


@pytest.mark.parametrize("how", ["trimmed", "deleted"])
def test_entries_removed_after_they_were_read_are_still_committed(server, how):
    lane = lane_on(server)
    ids = add(server, b"a", b"b")
    chunk = lane.read(0)
    server.client.xtrim("s:0", 0, approximate=False) if how == "trimmed" else server.client.xdel("s:0", ids[-1])
    assert lane.read(0) is None
    commit(lane, chunk)
    assert server.client.xlen("{s:0}:out:p") == 2


def test_a_daemon_goes_back_with_a_redis_that_has_lost_commits(new_server, rig_on):
    server = new_server()
    rig = rig_on(server)
    rig.where[-1] = "60"  # so that the lease outlasts the restart
    rig.plugin("p", COUNTER)
    rig.feed([{"n": 1}])
    daemon = rig.start()
    wait_until(lambda: rig.output("p"))
    rig.feed([{"n": 2}])
    rig.client.save()
    rig.feed([{"n": "lost"}])
    wait_until(lambda: len(rig.output("p")) == 3)
    server.kill()
    server.start()
    wait_until(lambda: len(rig.output("p")) == 2)
    rig.feed([{"n": 3}, {"n": 4}])
    wait_until(lambda: len(rig.output("p")) >= 4)
    assert (stop(daemon), rig.rejected("p")) == (0, [])
    assert rig.output("p") == [{"n": n, "count": n} for n in (1, 2, 3, 4)]


def test_a_daemon_follows_a_failover_to_the_new_primary(new_server, rig_on):
    old = new_server("--repl-diskless-sync-delay", 0)
    new, proxy = new_server("--replicaof", "127.0.0.1", old.port), Proxy(old)
    rig = rig_on(new, proxy)
    rig.plugin("p", COUNTER)
    old.client.xadd("s:0", {"data": '{"n": 1}'})
    daemon = rig.start()
    wait_until(lambda: new.client.info()["master_link_status"] == "up" and rig.output("p"))
    new.client.replicaof("NO", "ONE")
    old.client.replicaof("127.0.0.1", new.port)  # the daemon's connections stay open, and get READONLY
    wait_until(lambda: "read only" in rig.log())
    proxy.target = new.port
    rig.feed([{"n": 2}])
    wait_until(lambda: len(rig.output("p")) == 2 and "failed over" in rig.log())
    assert (stop(daemon), rig.output("p")) == (0, [{"n": 1, "count": 1}, {"n": 2, "count": 2}])
    assert (rig.log().count("is away"), rig.log().count("is back")) == (1, 1)


def test_the_try_after_readonly_is_on_a_new_connection(new_server):
    primary, replica = new_server(), new_server("--replicaof", "127.0.0.1", free_port())
    proxy = Proxy(replica)
    connection = Connection(proxy.url)
    with pytest.raises(Away, match="read only"):
        connection.attempt(lambda client: client.set("k", 1))
    proxy.target = primary.port
    assert connection.attempt(lambda client: client.set("k", 1))
    proxy.close()
    replica.client.config_set("replica-serve-stale-data", "no")
    with pytest.raises(Away, match="MASTER is down"):
        Connection(replica.url).attempt(lambda client: client.get("k"))


def test_a_full_redis_is_said_once_to_be_away_and_once_to_be_back(server, log):
    connection, hurry = Connection(server.url), threading.Event()
    server.client.config_set("maxmemory", 1)
    writer = threading.Thread(target=connection.persist, args=(lambda client: client.set("k", 1), hurry), daemon=True)
    writer.start()
    wait_until(lambda: log.messages)
    connection.note_health(b"")  # as when a lease has been renewed
    assert len(log.messages) == 1
    server.client.config_set("maxmemory", 0)
    writer.join(30)
    connection.note_health(b"")
    assert [text.split()[4] for text in log.messages] == ["away:", "back"]


def test_each_reply_of_a_redis_in_trouble_is_waited_out(server):
    def cause(reply):
        with pytest.raises(redis.RedisError) as raised:
            server.client.eval("return redis.error_reply(ARGV[1])", 0, reply)
        return lasting_cause(raised.value)

    codes = ["BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY", "TRYAGAIN"]
    assert [code for code in codes if cause(f"{code} not now")] == []
    assert cause("ERR {s:0}:out:BUSY is not a stream") == "{s:0}:out:BUSY is not a stream"
    assert "not followed" in cause("MOVED 1 127.0.0.1:1")


def test_a_commit_whose_connection_is_cut_before_the_reply_is_applied_once(server):
    proxy = Proxy(server)
    lane = lane_on(server, proxy.url)
    for line in (b"first", b"second"):
        add(server, line)
        chunk, proxy.cut_after = lane.read(0), line
        commit(lane, chunk)
    proxy.close()
    assert (proxy.cuts, [entry[b"data"] for _, entry in server.client.xrange("{s:0}:out:p")]) == (
        2,
        [b"first", b"second"],
    )


def test_a_bad_certificate_or_password_is_an_error(new_server, tmp_path):
    need(shutil.which("openssl"), "openssl")
    for name in ("ours", "other"):
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
        request += f" -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    certificate, key, port = tmp_path / "ours.crt", tmp_path / "ours.key", free_port()
    files = ["--tls-cert-file", certificate, "--tls-key-file", key, "--tls-ca-cert-file", certificate]
    server = new_server("--tls-port", port, *files)
    trusting = f"rediss://:{server.PASSWORD}@127.0.0.1:{port}?ssl_ca_certs={certificate}"
    url = f"{trusting}&ssl_certfile={certificate}&ssl_keyfile={key}"

    def ping(url):
        return Connection(url).attempt(lambda client: client.ping())

    assert ping(url)
    for wrong, cause in (
        (url.replace("ours.crt", "other.crt", 1), "certificate verify failed"),
        (url.replace("127.0.0.1", "localhost"), "Hostname mismatch"),
        (url.replace("ours.crt", "ours.key", 1), "TLS failed"),
        (url.replace("ours.key", "other.key"), "TLS failed"),
        (trusting, "certificate required"),
        (url.replace("file=" + str(tmp_path / "ours"), "file=" + str(tmp_path / "other")), "unknown ca"),
        (url.replace("horse", "mule"), "password"),
        (url.replace(f":{server.PASSWORD}@", ""), "password"),
    ):
        with pytest.raises(StoreError, match=f"refused: .*{cause}"):
            ping(wrong)
    with pytest.raises(ConfigError, match=r"none\.crt"):
        Connection(url.replace("ours.crt", "none.crt"))
    with pytest.raises(Away, match="rediss://"):
        Connection(f"redis://127.0.0.1:{port}").attempt(lambda client: client.ping())
    done = luasup("serve", tmp_path, "--redis", url.replace("ours.crt", "other.crt", 1), "--stream", "s")
    assert (done.returncode, "verify failed" in done.errors, "is away" in done.errors) == (6, True, False)


def test_an_old_redis_py_is_refused(tmp_path):
    write(tmp_path / "redis/__init__.py", "__version__ = '5.2.1'")
    done = luasup("status", "--redis", "redis://127.0.0.1:1", "--stream", "s", env={"PYTHONPATH": str(tmp_path)})
    assert (done.returncode, "redis-py 6 or later" in done.errors, "5.2.1" in done.errors) == (2, True, True)


def test_sigterm_does_not_wait_for_a_frozen_redis(server, rig_on):
    rig = rig_on(server)
    rig.plugin("p", COUNTER)
    rig.feed([{"n": 1}])
    daemon = rig.start()
    wait_until(lambda: rig.output("p"))
    server.process.send_signal(signal.SIGSTOP)
    daemon.terminate()
    assert daemon.wait(8) == 0  # before any request to Redis can have timed out


def test_where_xread_is_forbidden_plugins_poll_and_that_is_said_once(server, rig_on):
    rig = rig_on(server)
    server.client.execute_command("ACL", "SETUSER", "default", "-xread")
    for name in "pq":
        rig.plugin(name, "function process_message(message) inject_message(message) return 0 end")
    rig.start()
    for count in (1, 2, 3):
        rig.feed([{}])
        wait_until(lambda count=count: len(rig.output("p") + rig.output("q")) == 2 * count, 30 if count == 1 else 8)
    wait_until(lambda: "poll" in rig.log())
    assert rig.log().count("so idle plugins poll for input") == 1


def test_an_entry_may_hold_line_ends(server, rig_on):
    rig = rig_on(server)
    rig.plugin("p", "function process_message(message) inject_message(message) return 0 end")
    rig.feed([b"a", b"b\nc\n", b"", b"d"])
    assert (rig.once("--format", "lines"), [line["Payload"] for line in rig.output("p")]) == (0, ["a", "b\nc\n", "d"])
