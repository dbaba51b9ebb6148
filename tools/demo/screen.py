"""The demo's live view. It fits 80 × 24, and gives more room to the charts and the list of changes."""

from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.live import Live
from rich.text import Text

from apcd.commands.status_view import verdict_words
from apcd.core.belief.tally import Z_95
from apcd.terminal import format_rate
from apcd.tools.demo.diagram import ASCII_STAND_INS, diagram
from apcd.tools.demo.lines import summary
from apcd.tools.demo.local_daemon import LocalDaemon
from apcd.tools.demo.state import DemoState
from apcd.tools.view.tables import path_health

_BARS = "▁▂▃▄▅▆▇█"
_RAW_RANGE = (0.85, 0.99)  # Where the demo's links are.
_AROUND_TARGET = 0.07  # The first intervals are about so wide.
_COLOURS = {"good": "green", "bad": "red"}
_DIAGRAM_LINES = 4  # Those of the longest route, so that nothing below moves.
_BESIDE_CHART = 40  # The columns of the name and the figures.
_LEAST_HEIGHT = 24  # A terminal's usual size.
_MAX_WIDTH = 140  # Wider lines are hard to follow.
_FRESH_S = 1.0  # Long enough to catch the eye.


class ScreenDisplay:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._live = Live(console=console, screen=True, auto_refresh=False)
        self._hint = ""

    def start(self, daemon: LocalDaemon, state: DemoState, page: str) -> None:
        self._hint = f"Ctrl-C stops. The live page is at {page}"
        self._live.start()

    def show(self, state: DemoState) -> None:
        self._live.update(self._frame(state, self._console.height, self._hint), refresh=True)

    def finish(self, state: DemoState) -> None:
        self._live.stop()
        # The view ran on the alternate screen, so leave its last state where the user can read it.
        closing = summary(state)
        self._console.print(self._frame(state, _LEAST_HEIGHT - len(closing) - 1, ""))
        self._console.print("\n".join(closing))

    def _frame(self, state: DemoState, height: int, hint: str) -> Text:
        text = frame(state, self._console.width, height, hint)
        if self._console.options.ascii_only:
            text.plain = text.plain.translate(ASCII_STAND_INS)
        return text


def frame(state: DemoState, width: int, height: int, hint: str) -> Text:
    width = min(width, _MAX_WIDTH)
    lines = [_title(state, width), Text(), *_links(state, width), Text(), *_plan(state, width), Text()]
    lines += [*_fidelities(state, width), Text()]
    room = max(height - len(lines) - 2, 1)
    changes = list(_changes(state, room))
    lines += [*changes, *[Text()] * (room + 1 - len(changes)), Text(hint, "dim")]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n").join(lines)


def _title(state: DemoState, width: int) -> Text:
    about = f"  a real daemon and {len(state.nodes)} node processes, on virtual devices"
    title, clock = Text.assemble((" apcd demo ", "bold reverse"), about), f"  {state.seconds:.0f} s"
    return title.append(clock.rjust(width - len(title)))


def _links(state: DemoState, width: int) -> Iterator[Text]:
    chart = _chart_width(width)
    yield Text(
        f"{'Link':<11}{'raw fidelity, as learnt':<{chart + 7}}{'uncertainty':>12}{'truth':>10}", "bold"
    )
    for link in state.links:
        name, used, true = link.link, link.link in state.plan.links, state.hardware[link.link]
        line = Text(f"{name:<11}", "" if used else "dim")
        line.append("dark   " if link.dark else f"{link.values['f0']:.3f}  ", "bold red" if link.dark else "")
        line += _sparkline(state.raw_fidelities[name], chart, *_RAW_RANGE, "cyan" if used else "dim")
        doubt = "unmeasured" if "f0" in link.unmeasured else f"± {Z_95 * link.f0_sd:.3f}"
        yield line.append(f"{doubt:>12}{f'{true.state[0]:.3f}' if true.up else 'cut':>10}")


def _plan(state: DemoState, width: int) -> Iterator[Text]:
    change = state.changes[-1]
    fresh = state.change_count and state.seconds - change.seconds < _FRESH_S
    heading = Text.assemble((f"Plan v{change.version}", "bold black on yellow" if fresh else "bold"), "  ")
    if change.plan.feasible:
        heading.append(f"{format_rate(state.path.goodput_hz or 0.0)} for applications, after tests")
        yield heading
    else:
        yield heading.append(f"stopped: {change.plan.reason}", "red")
    drawing = diagram(change.plan, width)
    yield from (*drawing, *[Text()] * (_DIAGRAM_LINES - len(drawing)))


def _fidelities(state: DemoState, width: int) -> Iterator[Text]:
    chart, target, bounds = _chart_width(width), state.plan.target_fidelity, state.path.fidelity_interval
    colour = _COLOURS.get(path_health(state.path)[0], "yellow")

    def ruler(low: float, high: float, mark: str, style: str) -> Text:
        first, last, aim = (
            min(max(int(((one - target) / _AROUND_TARGET + 1.0) * chart / 2), 0), chart - 1)
            for one in (low, high, target)
        )
        cells = [(mark, style) if first <= at <= last else (" ", "") for at in range(chart)]
        return Text.assemble(*cells[:aim], cells[aim] if first == last == aim else "|", *cells[aim + 1 :])

    yield Text.assemble(
        (f"End-to-end fidelity, target {target:g} |  ", "bold"), (verdict_words(state.path), colour)
    )
    said, true, doubt = (Text(f"{name:<11}") for name in ("apcd says", "truth", "error bar"))
    if bounds:
        said.append(f"{state.path.fidelity:.3f}  ").append(ruler(*bounds, "━", colour))
        said.append(f"{bounds[0]:.3f} to {bounds[1]:.3f}".rjust(22))
        doubt.append(f"{state.doubts[-1]:.3f}  ").append(
            _sparkline(state.doubts, chart, 0.0, _AROUND_TARGET, "cyan")
        )
    if state.truth:
        true.append(f"{state.truth:.3f}  ").append(ruler(state.truth, state.truth, "●", "bold"))
    yield from (said, true, doubt)


def _changes(state: DemoState, room: int) -> Iterator[Text]:
    yield Text("Why the plan changed", "bold")
    for age, change in enumerate(list(reversed(state.changes))[:room]):
        yield Text(f"{change.seconds:5.1f} s  {f'v{change.version}':<4} {change.why}", "dim" if age else "")


def _chart_width(width: int) -> int:
    return max(width - _BESIDE_CHART, 4)


def _sparkline(values: Sequence[float | None], width: int, low: float, high: float, style: str) -> Text:
    line = Text()
    for value in list(values)[-width:]:
        if value is None:
            line.append("·", "red")
        else:
            height = min(max(int((value - low) / (high - low) * len(_BARS)), 0), len(_BARS) - 1)
            line.append(_BARS[height], style)
    return line.append(" " * (width - len(line)))
