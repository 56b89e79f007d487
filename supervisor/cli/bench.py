"""`luasup bench`: what isolation costs one plugin, and which limits it needs."""

import functools
import json
import math
import statistics
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

import click
from rich.console import Console
from rich.progress import Progress, track

from supervisor import Config, Sandbox, Usage, templates
from supervisor.cli import exits
from supervisor.cli.flags import sandbox_options
from supervisor.cli.profiling import profile_option, sampling
from supervisor.cli.strict import warn_if_given
from supervisor.data.text import lua_source, to_utf8
from supervisor.ipc import ENGINES

# Room to find the peaks in, unless the user sets limits.
_ROOMY = {"instruction_limit": 10**10, "memory_limit": "1GiB", "output_limit": "16MiB", "time_limit": 60}
_ROUNDS = 20
_HEADROOM = 2
_LABELS = {
    "sandbox": "in the sandbox",
    "overhead": "overhead (an empty function, same input)",
    "unconfined": "unconfined (lupa in this process)",
}

Leg = Callable[[tuple[Any, ...]], object]


@click.command("bench")
@click.argument("script")
@functools.partial(sandbox_options, needs_template=False)
@click.option("--call", "function", metavar="FUNCTION", help="The function to time; none for a plugin of the daemon.")
@click.option("--input", "input_file", metavar="FILE.jsonl", help="One argument or message to a line, used in turn.")
@click.option("--format", "line_format", type=click.Choice(["json", "lines"]), default="json", help="For a plugin.")
@click.option("--policy", metavar="FILE", type=click.Path(path_type=Path), help="For a plugin's config.")
@click.option("--calls", type=click.IntRange(min=1), help="Calls for each leg; by default 2000, or every input line.")
@click.option(
    "--unconfined", is_flag=True, help="Also run the script in this process, with NO walls. Trusted code only."
)
@profile_option
@click.option("--json", "as_json", is_flag=True, help="Write the figures as JSON.")
def bench_command(
    script: str,
    template: templates.Template | None,
    settings: dict[str, Any],
    function: str | None,
    input_file: str | None,
    line_format: str,
    policy: Path | None,
    calls: int | None,
    unconfined: bool,
    profile: Path | None,
    as_json: bool,
) -> int:
    """Measure the overhead of calling FUNCTION of SCRIPT in a sandbox, and suggest limits.

    Without --call, SCRIPT is a plugin of the daemon, or its config, and is run over --input.
    """
    settings = {**_ROOMY, **settings}
    if function is None:
        if input_file is None:
            raise click.UsageError("give --call FUNCTION; or, for a plugin of the daemon, --input FILE")
        warn_if_given("without --call", "calls", "unconfined")
        is_json = line_format == "json"
        return _bench_plugin(Path(script), policy, template, settings, Path(input_file), is_json, profile, as_json)
    if template is None:
        raise click.UsageError("--call needs --template NAME")
    warn_if_given("with --call", "line_format", "policy")
    config = Config(**settings)
    inputs = [(value,) for value in _read_inputs(input_file)] if input_file else [()]
    calls = calls or max(2000, len(inputs))
    with (
        Sandbox(template, config, script=script) as sandbox,
        Sandbox(template, config, source="function f() end") as idle,
        sampling(sandbox, profile),
    ):
        legs: dict[str, Leg] = {
            "sandbox": lambda args: sandbox.call(function, *args),
            "overhead": lambda args: idle.call("f", *args),
        }
        if unconfined:
            legs["unconfined"] = _unconfined(script, template, config, function)
        times = _time(legs, inputs, calls, sandbox)
        usage = sandbox.usage
    figures: dict[str, Any] = {
        name: {"median_us": statistics.median(took) * 1e6, "p99_us": sorted(took)[int(len(took) * 0.99)] * 1e6}
        for name, took in times.items()
    }
    peaks, limits = _peaks_and_limits(usage, max(times["sandbox"]))
    if as_json:
        print(json.dumps({"calls": calls, "legs": figures, "peaks": peaks, "limits": limits}))
    else:
        _print(calls, figures, peaks, limits)
    return exits.SUCCESS


def _bench_plugin(
    path: Path,
    policy: Path | None,
    template: templates.Template | None,
    settings: dict[str, Any],
    input_file: Path,
    is_json: bool,
    profile: Path | None,
    as_json: bool,
) -> int:
    from supervisor.cli import trial

    spec = trial.load(path, policy, template, settings)
    with input_file.open("rb") as file, Progress(auto_refresh=False, console=Console(file=sys.stderr)) as progress:
        task = progress.add_task("measuring", total=input_file.stat().st_size or None)
        result = trial.run(spec, file, is_json, profile, lambda size: progress.update(task, advance=size, refresh=True))
    lines = result.counts["lines"]
    if not lines:
        raise click.UsageError(f"{input_file} holds no input")
    figures = {
        name: {"mean_us": took / lines * 1e6, "per_second": lines / took} for name, took in result.seconds.items()
    }
    peaks, limits = _peaks_and_limits(result.usage, result.slowest)
    del limits["output_limit"]  # it bounds injected lines too
    if result.first_trouble:
        exits.say(f"the first trouble was at {result.first_trouble}")
    if as_json:
        print(json.dumps({**result.counts, "legs": figures, "peaks": peaks, "limits": limits}))
        return exits.SUCCESS
    print(", ".join(f"{count} {name}" for name, count in result.counts.items()))
    for name, figure in figures.items():
        print(f"{_LABELS[name]:<44}{figure['mean_us']:>9.2f} us a line{figure['per_second']:>14,.0f} a second")
    _print_limits(peaks, limits)
    return exits.SUCCESS


def _peaks_and_limits(usage: Usage, slowest: float) -> tuple[dict[str, int], dict[str, int]]:
    peaks = {"instruction": usage.instructions.maximum, "memory": usage.memory.maximum, "output": usage.output.maximum}
    floors = {"instruction": 10_000, "memory": 1 << 20, "output": 1024}
    limits = {f"{name}_limit": max(floors[name], _round_up(_HEADROOM * peak)) for name, peak in peaks.items()}
    return peaks, limits | {"time_limit": math.ceil(10 * slowest)}


def _read_inputs(path: str) -> list[Any]:
    values, number = [], 0
    try:
        for number, line in enumerate(to_utf8(Path(path).read_bytes()).splitlines(), 1):  # noqa: B007
            if line.strip():
                values.append(json.loads(line))
    except (ValueError, RecursionError) as error:
        raise click.UsageError(f"{path}:{number}: not JSON: {getattr(error, 'msg', error)}") from None
    if not values:
        raise click.UsageError(f"{path} holds no input")
    return values


def _time(legs: dict[str, Leg], inputs: list[tuple[Any, ...]], calls: int, sandbox: Sandbox) -> dict[str, list[float]]:
    """The legs take turns, so that a change in the machine's speed falls on all of them."""
    times: dict[str, list[float]] = {name: [] for name in legs}
    step = math.ceil(calls / _ROUNDS)
    for start in track(range(0, calls, step), "measuring", auto_refresh=False, console=Console(file=sys.stderr)):
        for name, leg in legs.items():
            for index in range(start, min(start + step, calls)):
                args = inputs[index % len(inputs)]
                began = perf_counter()
                leg(args)
                times[name].append(perf_counter() - began)
                if name == "sandbox":
                    sandbox.read_output()
    return times


def _unconfined(script: str, template: templates.Template, config: Config, function: str) -> Leg:
    import lupa

    with lupa.allow_lua_module_loading():
        lua = import_module(f"lupa.{ENGINES[config['lua']]}").LuaRuntime(encoding="utf-8")
    template = templates.extend(template)
    template.sets["_settings"] = dict(config)
    glue = Path(__file__).with_name("unconfined.lua").read_bytes()
    try:
        callee = lua.execute(glue, template.create_env(lua), lua_source(Path(script).read_bytes(), script), function)
    except Exception as error:
        raise click.UsageError(f"the script does not start outside a sandbox: {error}") from None

    def leg(args: tuple[Any, ...]) -> None:
        callee(*(lua.table_from(arg, recursive=True) if isinstance(arg, dict | list) else arg for arg in args))

    return leg


def _round_up(number: int) -> int:
    """To two significant digits."""
    unit: int = 10 ** max(0, len(str(number)) - 2)
    return math.ceil(number / unit) * unit


def _print(calls: int, figures: dict[str, Any], peaks: dict[str, int], limits: dict[str, int]) -> None:
    print(f"{f'{calls} calls':<44}{'median':>12}{'p99':>12}")
    for name, figure in figures.items():
        print(f"{_LABELS[name]:<44}{figure['median_us']:>9.1f} us{figure['p99_us']:>9.1f} us")
    if "unconfined" in figures:
        print(f"ratio to unconfined: {figures['sandbox']['median_us'] / figures['unconfined']['median_us']:.1f}x")
    _print_limits(peaks, limits)


def _print_limits(peaks: dict[str, int], limits: dict[str, int]) -> None:
    print(f"\npeak instructions {peaks['instruction']}, memory {peaks['memory']} bytes, output {peaks['output']} bytes")
    print(f"\nlimits to set (at least {_HEADROOM}x the peaks, and 10x the slowest call):")
    for key, limit in limits.items():
        print(f"  {key} = {limit}")
