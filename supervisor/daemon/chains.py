"""Which plugin may read which other's output."""

from collections.abc import Iterator, Mapping

from supervisor.daemon.policy import Policy


def upstream_of(name: str, inputs: Mapping[str, str]) -> Iterator[str]:
    """The plugin that it reads, the one that that reads, and so on. `inputs` has "" for the daemon's own input."""
    seen = set()
    while (name := inputs.get(name, "")) and name not in seen:
        seen.add(name)
        yield name


def fault_in_chain(name: str, inputs: Mapping[str, str], granted: set[str], policy: Policy) -> str | None:
    """`inputs` has every plugin. `granted` are those with file or cpath grants."""
    chain = list(upstream_of(name, inputs))
    if name in chain:
        return f"supervisor.input makes a cycle: {' reads '.join([name, *chain])}"
    if chain and chain[0] not in inputs:
        return f"supervisor.input: there is no plugin named {chain[0]!r}"
    if granted.intersection(chain) and not policy.lets_read(name, chain[0]):
        return refusal(name, chain[0])
    return None


def fault_among_running(name: str, source: str, running: Mapping[str, str]) -> str | None:
    """`running` are the inputs in use. One may differ from its config's, since a broken version replaces none."""
    chain = list(upstream_of(name, {**running, name: source}))
    if name not in chain:
        return None
    cycle = " reads ".join([name, *chain])
    return f"supervisor.input makes a cycle while a plugin still runs its former version: {cycle}"


def refusal(name: str, source: str) -> str:
    return (
        f"supervisor.input: the output of {source} may hold what was read under a grant of files or cpath; "
        f'to let {name} read it, put outputs = {{ "{source}" = ["{name}"] }} under [grants] in the policy'
    )
