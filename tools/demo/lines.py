"""The demo as lines of text, for a pipe or a log."""

from rich.console import Console

from apcd.terminal import format_rate
from apcd.tools.demo.diagram import ASCII_STAND_INS, diagram
from apcd.tools.demo.local_daemon import LocalDaemon
from apcd.tools.demo.state import Change, DemoState

_INDENT = " " * 9
_DIAGRAM_WIDTH = 70
_LINKS_EVERY_S = 2.0


class LineDisplay:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._version = 0
        self._links_due = 0.0

    def start(self, daemon: LocalDaemon, state: DemoState) -> None:
        self._say(
            f"apcd demo: a real daemon and {len(state.running)} node agents, on synthetic telemetry",
            f"daemon: process {daemon.process.pid}, control socket {daemon.bus.control}",
            "",
        )

    def show(self, state: DemoState) -> None:
        for change in state.changes:
            if change.version > self._version:
                self._version = change.version
                self._say(*_change(change))
        if state.seconds >= self._links_due:
            self._links_due += _LINKS_EVERY_S
            links = [
                f"{one.name} {f'{one.state[0]:.3f}' if one.up else 'down'}" for one in state.measured.values()
            ]
            agents = [
                f"{node} {f'v{version}' if version else 'idle'}" for node, version in state.running.items()
            ]
            self._say(f"{state.seconds:5.1f} s  raw fidelity: {', '.join(links)}")
            if state.seconds:
                self._say(f"{_INDENT}agents: {', '.join(agents)}")
            self._say("")

    def finish(self, state: DemoState) -> None:
        self._say(*summary(state))

    def _say(self, *lines: str) -> None:
        text = "\n".join(lines)
        self._console.out(text.translate(ASCII_STAND_INS) if self._console.options.ascii_only else text)


def _change(change: Change) -> list[str]:
    plan = change.plan
    lines = [f"{change.seconds:5.1f} s  plan v{change.version}: {change.why}"]
    if not plan.feasible:
        return [*lines, f"{_INDENT}paused: {plan.reason}", ""]
    fidelity = f"fidelity {plan.predicted.fidelity:.4f} (target {plan.target_fidelity:g})"
    lines.append(f"{_INDENT}{fidelity}, {format_rate(plan.predicted.goodput_hz)}")
    return [*lines, *(_INDENT + line.plain for line in diagram(plan, _DIAGRAM_WIDTH)), ""]


def summary(state: DemoState) -> list[str]:
    adaptive, frozen = state.adaptive, state.frozen
    return [
        f"In {state.seconds:.1f} s the daemon was sent {state.samples:,} samples and made "
        f"{state.change_count} plan change{'' if state.change_count == 1 else 's'}.",
        f"Predicted time on target: {adaptive.on_target:.0%}, against {frozen.on_target:.0%} "
        "if the first plan had been kept.",
    ]
