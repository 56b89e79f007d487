"""`luasup serve`, `luasup status` and `luasup feed`."""

import importlib.util
import json
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from supervisor.cli import exits
from supervisor.cli.strict import StrictCommand, warn_if_given
from supervisor.daemon.backend import Backend, Status
from supervisor.daemon.notices import warnings_routed
from supervisor.data.text import printable

if TYPE_CHECKING:
    from supervisor.daemon.redis.connection import Connection

_Folder = click.Path(exists=True, file_okay=False, path_type=Path)
_Partitions = click.IntRange(1, 4096)


def _redis_options(command: Callable[..., int]) -> Callable[..., int]:
    url = click.option(
        "--redis", "url", metavar="URL", envvar="LUASUP_REDIS", help="Or set LUASUP_REDIS, which `ps` does not show."
    )
    stream = click.option("--stream", metavar="NAME", help="The input is the streams NAME:0 to NAME:N-1.")
    partitions = click.option("--partitions", metavar="N", type=_Partitions, help="By default, as many as Redis has.")
    return url(stream(partitions(command)))


def _need(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise click.UsageError(
            f"this needs the Python package {module}; install lua-supervisor with its [{extra}] extra"
        )


def _connect(url: str | None, stream: str | None) -> "Connection":
    if not url or not stream:
        raise click.UsageError("--redis URL and --stream NAME go together")
    _need("redis", "redis")
    version = importlib.import_module("redis").__version__
    if int(version.partition(".")[0]) < 6:
        raise click.UsageError(
            f"this needs redis-py 6 or later, since older ones do not check TLS host names, and {version} is "
            "installed; run `pip install --upgrade redis`"
        )
    from supervisor.daemon.redis.connection import Connection

    return Connection(url)


@click.command("serve", cls=StrictCommand)
@click.argument("directory", metavar="DIR", type=_Folder)
@click.option("--input", "input_path", metavar="FILE|-", help="The file to follow, or - for standard input.")
@click.option(
    "--output", metavar="OUTDIR", type=click.Path(file_okay=False, path_type=Path), help="For output and the store."
)
@_redis_options
@click.option(
    "--lease", type=click.FloatRange(0.5, 3600), default=5, metavar="SECONDS", help="With Redis; 5 by default."
)
@click.option("--format", "line_format", type=click.Choice(["json", "lines"]), default="json", help="Of the input.")
@click.option(
    "--policy", "policy_path", metavar="FILE", type=click.Path(path_type=Path), help="Defaults, ceilings and grants."
)
@click.option("--once", is_flag=True, help="Drain the input, fire the final timer, and exit.")
@click.option("--metrics-port", type=click.IntRange(1, 65535), metavar="N", help="Serve Prometheus metrics.")
@click.option("--metrics-host", default="127.0.0.1", metavar="ADDRESS", help="Loopback by default.")
def serve_command(
    directory: Path,
    input_path: str | None,
    output: Path | None,
    url: str | None,
    stream: str | None,
    partitions: int | None,
    lease: float,
    line_format: str,
    policy_path: Path | None,
    once: bool,
    metrics_port: int | None,
    metrics_host: str,
) -> int:
    """Run each NAME.cfg or NAME.toml in DIR as a plugin over a stream of messages."""
    from supervisor.daemon.policy import Policy
    from supervisor.daemon.scanner import Scanner
    from supervisor.daemon.service import Daemon

    if bool(stream or partitions) == bool(input_path or output) or bool(input_path) != bool(output):
        raise click.UsageError("give either --input FILE and --output OUTDIR, or --redis URL and --stream NAME")
    if not once:
        _need("watchfiles", "daemon")
    if metrics_port:
        _need("prometheus_client", "daemon")
    else:
        warn_if_given("without --metrics-port", "metrics_host")
    signal.signal(signal.SIGHUP, lambda *_: None)  # until there is something to scan again
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log = logging.getLogger("supervisor.daemon")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    click.get_current_context().with_resource(warnings_routed())
    policy = Policy.from_file(policy_path) if policy_path else Policy()
    for warning in policy.warnings:
        log.warning("%s", printable(f"{policy_path}: {warning}"))
    scanner = Scanner(directory, policy, ignored=[policy_path] if policy_path else [])

    backend: Backend
    is_json, is_stalled = line_format == "json", lambda: False
    if input_path and output:
        from supervisor.daemon.files.backend import FileBackend

        warn_if_given("with --input", "url", "lease")
        backend = FileBackend(input_path, output, once, is_json)
    else:
        connection = _connect(url, stream)
        from supervisor.daemon.redis.streams import RedisBackend

        backend, is_stalled = RedisBackend(connection, str(stream), partitions, once, lease), connection.is_stalled
    with closing(backend):
        daemon = Daemon(scanner, policy, backend, is_json, is_stalled)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: setattr(daemon, "is_stopping", True))
        signal.signal(signal.SIGHUP, lambda *_: setattr(daemon, "wants_rescan", True))
        if metrics_port:
            from supervisor.daemon.metrics import serve_metrics

            try:
                serve_metrics(metrics_host, metrics_port, daemon.statuses)
            except OSError as error:
                raise click.UsageError(
                    f"cannot serve metrics on {metrics_host}:{metrics_port}: {error.strerror}"
                ) from None
        with _progress(daemon.statuses, handler, enabled=once and sys.stderr.isatty()) as show:
            is_sound = daemon.run(once, on_tick=show)
    return exits.SUCCESS if is_sound else exits.SCRIPT_ERROR


@contextmanager
def _progress(
    read: Callable[[], list[Status]], handler: "logging.StreamHandler[Any]", enabled: bool
) -> Iterator[Callable[[], None]]:
    if not enabled:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as progress:
        task, largest_lag, former_stream = progress.add_task("starting", total=None), 1, handler.setStream(sys.stderr)

        def show() -> None:
            nonlocal largest_lag
            statuses = [status for status in read() if status.condition not in ("failed", "stopped")]
            lag, messages = sum(status.lag for status in statuses), sum(status.messages for status in statuses)
            largest_lag = max(largest_lag, lag)
            done = largest_lag - lag if messages else 0
            progress.update(task, total=largest_lag, completed=done, description=f"{messages:,} messages")

        try:
            yield show
            show()
        finally:
            if former_stream is not None:
                handler.setStream(former_stream)


@click.command("status", cls=StrictCommand)
@click.argument("folder", metavar="[OUTDIR]", required=False, type=_Folder)
@_redis_options
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object.")
def status_command(
    folder: Path | None, url: str | None, stream: str | None, partitions: int | None, as_json: bool
) -> int:
    """Show how each plugin is doing, whether or not its daemon is running."""
    if bool(folder) == bool(stream):
        raise click.UsageError("give either OUTDIR, or --redis URL and --stream NAME")
    if folder:
        warn_if_given("with OUTDIR", "url", "partitions")
        from supervisor.daemon.files import store

        statuses = store.read_statuses(folder)
    else:
        connection = _connect(url, stream)
        from supervisor.daemon.redis import streams

        statuses = streams.read_statuses(connection, str(stream), partitions)
    if as_json:
        print(json.dumps({"plugins": msgspec.to_builtins(statuses)}, indent=2))
        return exits.SUCCESS
    fields = [field for field in Status.__struct_fields__ if field != "partition" or not folder]
    rows = [fields, *([printable(str(getattr(status, field))) for field in fields] for status in statuses)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, last_error in rows:
        print(*map(str.ljust, cells, widths), "-" if last_error == "None" else last_error, sep="  ")
    return exits.SUCCESS


@click.command("feed", cls=StrictCommand)
@click.argument("file")
@_redis_options
@click.option("--key", required=True, metavar="FIELD", help="A key, a.b or Fields[name]. Equal keys share a partition.")
def feed_command(file: str, url: str | None, stream: str | None, partitions: int | None, key: str) -> int:
    """Load the JSON Lines of FILE, or of standard input for -, into a stream's partitions."""
    connection = _connect(url, stream)
    from supervisor.daemon.redis.feed import Feeder
    from supervisor.daemon.redis.feedfile import FeedFile

    feeder = Feeder(connection, str(stream), key, lambda text: exits.say(printable(text)))
    with open(0 if file == "-" else file, "rb") as opened:
        feeder.feed(FeedFile(file, opened), partitions)
    print(f"{feeder.added} entries added" + (f", {feeder.left_out} lines left out" if feeder.left_out else ""))
    return exits.SCRIPT_ERROR if feeder.left_out else exits.SUCCESS
