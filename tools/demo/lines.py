"""The demo as lines of text, for a pipe or a log."""

from rich.console import Console

from apcd.commands.status_view import verdict_words
from apcd.protocol.plans.words import counted
from apcd.terminal import format_rate
from apcd.tools.demo.diagram import ASCII_STAND_INS, diagram
from apcd.tools.demo.local_daemon import LocalDaemon
from apcd.tools.demo.state import Change, DemoState

_INDENT = " " * 9  # Under the words that follow the time.
_DIAGRAM_WIDTH = 70  # With the indent, it fits 80 columns.
_LINKS_EVERY_S = 2.0  # Slow enough to read.


class LineDisplay:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._version = 0
        self._links_due = 0.0

    def start(self, daemon: LocalDaemon, state: DemoState, page: str) -> None:
        self._say(
            f"apcd demo: a real daemon and {len(state.nodes)} node processes, on virtual devices",
            f"daemon: process {daemon.process.pid}, control socket {daemon.bus.control}",
            f"live page: {page}",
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
                f"{name} {f'{f0[-1]:.3f}' if f0[-1] else 'dark'}" for name, f0 in state.raw_fidelities.items()
            ]
            self._say(f"{state.seconds:5.1f} s  raw fidelity: {', '.join(links)}")
            self._say(_INDENT + _fidelity(state), _INDENT + verdict_words(state.path), "")

    def finish(self, state: DemoState) -> None:
        self._say(*summary(state))

    def _say(self, *lines: str) -> None:
        text = "\n".join(lines)
        self._console.out(text.translate(ASCII_STAND_INS) if self._console.options.ascii_only else text)


def _change(change: Change) -> list[str]:
    plan = change.plan
    lines = [f"{change.seconds:5.1f} s  plan v{change.version}: {change.why}"]
    if not plan.feasible:
        return [*lines, f"{_INDENT}stopped: {plan.reason}", ""]
    fidelity = f"fidelity {plan.predicted.fidelity:.4f} (target {plan.target_fidelity:g})"
    lines.append(f"{_INDENT}{fidelity}, {format_rate(plan.predicted.goodput_hz)}")
    return [*lines, *(_INDENT + line.plain for line in diagram(plan, _DIAGRAM_WIDTH)), ""]


def _fidelity(state: DemoState) -> str:
    bounds, truth = state.path.fidelity_interval, state.truth
    said = f"apcd says {bounds[0]:.3f} to {bounds[1]:.3f}" if bounds else "apcd has no interval"
    return f"true fidelity {truth:.3f}, and {said}" if truth else f"no pairs are made, and {said}"


def summary(state: DemoState) -> list[str]:
    changes = counted(state.change_count, "plan change")
    return [f"In {state.seconds:.1f} s the daemon made {changes}.", f"At the end: {_fidelity(state)}."]
