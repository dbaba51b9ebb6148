"""``apcd control``"""

import re
from typing import Annotated, Any, Literal

import msgspec
import typer

from apcd.commands.bus_options import with_bus
from apcd.commands.render import table
from apcd.errors import InputError
from apcd.protocol import Bus, ControlClient
from apcd.protocol.plans.plan import Alternative
from apcd.protocol.plans.steps import depth, streams
from apcd.protocol.plans.words import purified
from apcd.terminal import console, format_rate, print_json, printable
from apcd.toml_text import NotToml, parse_toml

_NAMES = {"source", "destination", "hub", "link"}
_LISTS_OF_NAMES = {"nodes", "leaves"}
_FRONTIER_TIMEOUT_S = 120.0  # The search of a long route takes far longer than other requests.
_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400}

Kind = Annotated[Literal["link", "node"], typer.Argument()]
Part = Annotated[str, typer.Argument(help="The link's or the node's name.")]
Duration = Annotated[str | None, typer.Option("--for", help="Like 90s, 10m or 2h. Default: until resumed.")]
Name = Annotated[str, typer.Argument(help="The request's name.")]
Keys = Annotated[
    list[str],
    typer.Argument(metavar="KEY=VALUE...", help="Keys of its config table: nodes=a,b,c target_fidelity=0.9"),
]

command = typer.Typer(no_args_is_help=True, help="Change what a running daemon plans.")


@command.command()
@with_bus
def add(
    bus: Bus,
    name: Name,
    keys: Keys,
    kind: Annotated[Literal["path", "ghz", "cv"], typer.Option(help="Which config table.")] = "path",
) -> None:
    """Add a request. It outlasts restarts."""
    given = {key: value for key, value in _parse(keys).items() if value is not None}
    with ControlClient(bus) as control:
        control.add(kind, **(given | {"name": name}))
    print(f"Added {printable(name)}")


@command.command()
@with_bus
def change(bus: Bus, name: Name, keys: Keys) -> None:
    """Change some keys of a request. KEY= drops a key."""
    with ControlClient(bus) as control:
        control.change(name, **_parse(keys))
    print(f"Changed {printable(name)}")


@command.command()
@with_bus
def remove(bus: Bus, name: Name) -> None:
    """Remove a request, and stop its nodes' work on it."""
    with ControlClient(bus) as control:
        control.remove(name)
    print(f"Removed {printable(name)}")


@command.command()
@with_bus
def replan(
    bus: Bus, name: Annotated[str | None, typer.Argument(help="Default: all requests.")] = None
) -> None:
    """Plan now, whatever thresholds, hysteresis and hold-down say."""
    with ControlClient(bus) as control:
        control.replan(name)
    print(f"Re-planning {printable(name or 'all requests')}")


@command.command()
@with_bus
def reset(bus: Bus, name: Annotated[str | None, typer.Argument(help="Default: all paths.")] = None) -> None:
    """Forget the correction that was learnt from delivered pairs."""
    with ControlClient(bus) as control:
        control.reset(name)
    print(f"Reset the correction of {printable(name or 'all paths')}")


@command.command()
@with_bus
def frontier(
    bus: Bus, name: Name, as_json: Annotated[bool, typer.Option("--json", help="With the steps.")] = False
) -> None:
    """Show what a path's fidelity costs in rate, on the present link values."""
    with ControlClient(bus) as control:
        control.snapshot([])  # An absent daemon shows sooner than a long search may take.
    with ControlClient(bus, timeout_s=_FRONTIER_TIMEOUT_S) as control:
        points = control.frontier(name)
    if as_json:
        print_json(points)
        return
    rows = [
        (
            f"{one.predicted.fidelity:.5f}",
            format_rate(one.predicted.rate_hz),
            f"{one.predicted.raw_pairs:.4g}",
            purified(depth(one.steps)) + ", streaming" * streams(one.steps),
        )
        for one in msgspec.convert(points, list[Alternative])
    ]
    console().print(table((">fidelity", ">rate", ">raw pairs", "plan"), rows))


@command.command()
@with_bus
def forget(bus: Bus, node: Annotated[str, typer.Argument(help="A node whose agent is gone.")]) -> None:
    """Stop waiting for a node's agent. Make sure first that the node has stopped work."""
    with ControlClient(bus) as control:
        control.forget(node)
    print(f"Forgot the agent of {printable(node)}")


@command.command()
@with_bus
def pause(bus: Bus, kind: Kind, name: Part, duration: Duration = None) -> None:
    """Take a link or a node out. It returns once the paths on it have moved or stopped."""
    for_s = None if duration is None else seconds_of("--for", duration)
    with ControlClient(bus) as control:
        reply = control.pause(kind, name, for_s)
    print(f"Paused {kind} {printable(name)}")
    for path, nodes in reply.moved.items():
        print(printable(f"{path} has moved to {' – '.join(nodes)}"))
    for path, reason in reply.stopped.items():
        print(printable(f"{path} has stopped: {reason}"))


@command.command()
@with_bus
def resume(bus: Bus, kind: Kind, name: Part) -> None:
    """End the pause of a link or a node."""
    with ControlClient(bus) as control:
        control.resume(kind, name)
    print(f"Resumed {kind} {printable(name)}")


def seconds_of(option: str, duration: str) -> float:
    given = re.fullmatch(r"([0-9]*\.?[0-9]+) ?([smhd])", duration)
    if not (given and 0 < (seconds := float(given[1]) * _UNITS_S[given[2]]) <= 1e9):
        raise InputError(f"{option} must be a time above 0 with its unit, s, m, h or d, not {duration!r}")
    return seconds


def _parse(assignments: list[str]) -> dict[str, Any]:
    keys = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not key or not equals:
            raise InputError(f"{assignment!r} must be KEY=VALUE, as in target_fidelity=0.9")
        keys[key] = _value(key, text) if text else None
    return keys


def _value(key: str, text: str) -> Any:
    """TOML, except that names need no quotes or brackets."""
    if key in _NAMES:
        return text
    if key in _LISTS_OF_NAMES and not text.startswith("["):
        return text.split(",")
    try:
        return parse_toml(f"value = {text}")["value"]
    except NotToml:
        try:
            return float(text)  # TOML has no ".9".
        except ValueError:
            return text
