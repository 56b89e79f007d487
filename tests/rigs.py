"""Runs real daemons, on files or on a real Redis, behind one interface."""

import json
import select
import shutil
import signal
import socket
import subprocess
import textwrap
import threading
from contextlib import suppress

import psutil
import redis
from support import LUASUP, luasup, need, wait_until, write

# Its output depends on every message, in order, so a message that is lost or repeated shows.
CHAIN = """
    count, digest = 0, 0
    function process_message(message)
        if message.n % 997 == 5 then error("unlucky") end
        for i = 1, read_config("work") or 0 do end
        count, digest = count + 1, (digest * 31 + message.n) % 1000003
        if message.n % 50 == 0 then add_to_payload(".") end
        if count % 200 == 0 then inject_payload("txt", "", count, " ", digest) end
        return 0
    end
    function timer_event(ns, shutdown) inject_message({ count = count, digest = digest, shutdown = shutdown }) end
"""


def encoded(line):
    return line if isinstance(line, bytes) else json.dumps(line).encode()


class Rig:
    def __init__(self, home):
        self.home, self.plugins, self.daemons = home, home / "plugins", []
        self.plugins.mkdir(parents=True)

    def plugin(self, name, source, config=""):
        for suffix, text in ((".lua", textwrap.dedent(source)), (".toml", config)):
            write(self.home / "new", text).rename(self.plugins / f"{name}{suffix}")

    def start(self, *flags, **options):
        with (self.home / "log").open("ab") as log:
            command = [*LUASUP, "serve", self.plugins, *self.where, *flags]
            self.daemons.append(subprocess.Popen(list(map(str, command)), stderr=log, **options))
        return self.daemons[-1]

    def once(self, *flags):
        return self.start("--once", *flags).wait(120)

    def log(self):
        return (self.home / "log").read_text()

    def statuses(self):
        return json.loads(luasup("status", *self.status_where, "--json").text or '{"plugins": []}')["plugins"]

    def status(self, name):
        return next((status for status in self.statuses() if status["plugin"] == name), {})

    def output(self, name):
        return [json.loads(line) for line in self.lines(name, "out")]

    def rejected(self, name):
        return [json.loads(line) for line in self.lines(name, "rejected")]

    def close(self):
        for daemon in self.daemons:
            daemon.kill()
            daemon.wait()
        assert not self.daemons or "Traceback" not in self.log(), self.log()


def sandboxes_of(daemon):
    try:
        return [child for server in psutil.Process(daemon.pid).children() for child in server.children()]
    except psutil.NoSuchProcess:
        return []


def stop(daemon, number=signal.SIGTERM):
    daemon.send_signal(number)
    return daemon.wait(60)


class FileRig(Rig):
    def __init__(self, home):
        super().__init__(home)
        self.input, self.folder = write(home / "input.log", ""), home / "out"
        self.where, self.status_where = ["--input", self.input, "--output", self.folder], [self.folder]

    def feed(self, lines):
        with self.input.open("ab") as file:
            file.write(b"".join(encoded(line) + b"\n" for line in lines))

    def lines(self, name, kind):
        path = self.folder / ("rejected" if kind == "rejected" else "") / f"{name}.jsonl"
        return path.read_bytes().split(b"\n")[:-1] if path.exists() else []


class RedisRig(Rig):
    def __init__(self, home, server, stream="s", partitions=1):
        super().__init__(home)
        self.client, self.stream, self.partitions = server.client, stream, partitions
        self.status_where = ["--redis", server.url, "--stream", stream]
        self.where = [*self.status_where, "--partitions", partitions, "--lease", "1"]

    def feed(self, lines):
        with self.client.pipeline(transaction=False) as pipeline:
            for index, line in enumerate(lines):
                pipeline.xadd(f"{self.stream}:{index % self.partitions}", {"data": encoded(line)})
            pipeline.execute()

    def lines(self, name, kind):
        streams = [f"{{{self.stream}:{partition}}}:{kind}:{name}" for partition in range(self.partitions)]
        return [entry[b"data"] for stream in streams for _, entry in self.client.xrange(stream)]

    def owners(self):
        """How many partitions each daemon holds."""
        tokens = self.client.mget([f"{{{self.stream}:{partition}}}:lease" for partition in range(self.partitions)])
        names = [token.partition(b":")[0] for token in tokens if token]
        return sorted(names.count(name) for name in set(names))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class RedisServer:
    PASSWORD = "correct-horse"

    def __init__(self, folder):
        need(shutil.which("redis-server"), "redis-server")
        self.folder, self.port = folder, free_port()
        self.url = f"redis://:{self.PASSWORD}@127.0.0.1:{self.port}"
        self.client = redis.Redis.from_url(self.url)
        self.start()

    def start(self):
        options = (
            f"--bind 127.0.0.1 --port {self.port} --appendonly yes --appendfsync always --requirepass {self.PASSWORD}"
        )
        self.process = subprocess.Popen(
            ["redis-server", *options.split(), "--save", "", "--dir", self.folder], stdout=subprocess.DEVNULL
        )
        wait_until(self._answers)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.client.connection_pool.disconnect()

    def _answers(self):
        try:
            return self.client.ping()
        except redis.ConnectionError:
            return False


class CustomRedis(RedisServer):
    """A server with options of the test's own. It saves only when it is told to."""

    def __init__(self, folder, *options):
        folder.mkdir(exist_ok=True)
        self.options = options
        super().__init__(folder)

    def start(self):
        options = ["--bind", "127.0.0.1", "--port", self.port, "--requirepass", self.PASSWORD, "--dir", self.folder]
        command = ["redis-server", *options, "--masterauth", self.PASSWORD, "--save", "", *self.options]
        self.process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
        wait_until(self._answers)


class Proxy:
    """Stands before a Redis on loopback. A change of `target` affects only new connections, as one in DNS does."""

    def __init__(self, server):
        self.target = server.port
        self.cut_after = None  # the connection of the next request that holds these bytes is cut in place of its reply
        self.cuts = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = server.url.replace(str(server.port), str(self._listener.getsockname()[1]))
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._listener.accept()[0],), daemon=True).start()

    def _relay(self, client):
        is_doomed = False
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self.target)) as server:
            while data := (source := select.select([client, server], [], [])[0][0]).recv(1 << 16):
                if source is server and is_doomed:
                    self.cuts += 1
                    return
                if source is client and self.cut_after and self.cut_after in data:
                    is_doomed, self.cut_after = True, None
                (server if source is client else client).sendall(data)
