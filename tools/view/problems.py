"""A daemon's problems, in sentences."""

from collections.abc import Iterator
from typing import NamedTuple

from apcd.protocol.wire.replies import AgentStatus, LinkStatus, PathStatus, Status
from apcd.terminal import format_duration
from apcd.tools.view.tables import misses_as_measured

_SAID_IN_FULL = (
    "target out of reach:",
    "below target until the nodes take a newer plan:",
    "a newer plan is blocked:",
    "link down:",
    "link dark,",
    "stale telemetry:",
    "silent agent:",
    "agent refuses a plan in force:",
)
"""The status only lists names under these. Its other problems are shown as it words them."""


class Problem(NamedTuple):
    sentence: str
    path: str | None = None


def problems(status: Status) -> Iterator[Problem]:
    """Causes come before what follows from them."""
    for text in status.problems:
        if not text.startswith(_SAID_IN_FULL):
            yield Problem(f"{text[:1].upper()}{text[1:]}.")
    yield from (Problem(text) for link in status.links for text in _of_link(link))
    yield from (problem for agent in status.agents for problem in _of_agent(agent))
    yield from (Problem(text, path.path) for path in status.paths for text in _of_path(path))


def _of_link(link: LinkStatus) -> Iterator[str]:
    if link.dark:
        yield f"Link {link.link} is dark: its heralds have stopped."
    elif not link.values["up"]:
        yield f"Link {link.link} is down."
    if link.stale:
        since = "yet" if link.age_s is None else f"for {format_duration(link.age_s)}"
        yield f"Link {link.link} has sent no telemetry {since}, so its values may be out of date."


def _of_agent(agent: AgentStatus) -> Iterator[Problem]:
    if agent.state == "silent":
        since = format_duration(agent.age_s)
        yield Problem(f"Node {agent.node} has been silent for {since}, so its paths cannot change plan.")
    for path, reason in agent.refusals.items():
        yield Problem(f"Node {agent.node} does not run {path}: {reason}.", path)


def _of_path(path: PathStatus) -> Iterator[str]:
    if path.version is not None and not path.feasible:
        yield f"Path {path.path} is stopped: {path.reason}."
    elif misses_as_measured(path):
        yield f"Path {path.path} is measured to be below its target of {path.target_fidelity:g}."
    for node, reason in path.switch.refusals.items() if path.switch else ():
        yield f"A newer plan for {path.path} is blocked by node {node}: {reason}."
