"""A rehearsal for people: in the terminal, and as one HTML file."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from itertools import pairwise
from statistics import fmean
from xml.etree.ElementTree import Element

from rich.console import RenderableType
from rich.text import Text

from apcd.commands.render import new_table
from apcd.terminal import format_duration, format_rate, printable
from apcd.tools.rehearsal.result import Course, Moment, Problem, Rehearsal, mean_fidelity
from apcd.tools.report.axes import Axis, linear_axis
from apcd.tools.report.chart import Chart, Lanes
from apcd.tools.report.markup import bullets, element, page, remark, table

_ROWS = 10  # With the changes, a request then fits a screen.
_LAST_CHANGES = 10
_RATE_STEPS = 60  # A slow path's rate over a shorter time is mostly chance.
_COLUMNS = ("until", "true fidelity", "predicted", "interval", "verdict", "true rate", "goodput")
_CHANGE_COLUMNS = ("time", "why", "new plan")
_VERDICTS = {"confirmed": "link2", "unconfirmed": "link6", "missed": "link4"}


def in_terminal(result: Rehearsal) -> Iterator[RenderableType]:
    yield Text(_facts(result))
    for name, course in result.requests.items():
        yield Text(f"\n{printable(name)}: target fidelity {course.target_fidelity:g}", style="bold")
        figures, changes = new_table(*(f">{title}" for title in _COLUMNS)), new_table(*_CHANGE_COLUMNS)
        for row in _rows(course):
            figures.add_row(*row)
        for row in _changes(course)[-_LAST_CHANGES:]:
            changes.add_row(*(Text(printable(cell)) for cell in row))
        yield from (figures, Text(_total(course)), changes)
        if len(course.changes) > _LAST_CHANGES:
            yield Text(f"These are the last of {len(course.changes):,} plans. --report has all.", style="dim")
    for problem in result.problems:
        yield Text(f"problem {printable(_problem(problem))}")


def as_page(result: Rehearsal, config_name: str) -> str:
    title = f"Rehearsal of {config_name}"
    heading = element("h1", f"{title} ", element("mark", "synthetic data"))
    problems = bullets("ul", map(_problem, result.problems)) if result.problems else None
    sections = (element("section", *_section(result, name)) for name in result.requests)
    header = element("header", heading, remark(_facts(result)), problems)
    style = Element("style")
    style.text = files("apcd.tools.report").joinpath("report.css").read_text(encoding="utf-8")
    return page(title, (style,), (header, element("main", *sections)))


def _section(result: Rehearsal, name: str) -> Iterator[Element]:
    course = result.requests[name]
    moments, target = course.moments, course.target_fidelity
    minutes = linear_axis([0.0, result.duration_s / 60])
    end = result.duration_s / 60
    time = Axis(0.0, end, tuple((at, f"{label} min") for at, label in minutes.ticks if at <= end))
    true, predicted = [one.true_fidelity for one in moments], [one.predicted_fidelity for one in moments]
    lows, highs = ([(one.fidelity_interval or (None, None))[side] for one in moments] for side in (0, 1))
    fidelity = Chart(
        "Fidelity, with apcd's interval", time, linear_axis([target, *true, *predicted, *lows, *highs])
    )
    fidelity.band(lows, highs, "link0")
    fidelity.level(target, "target")
    parts = _parts(moments, _RATE_STEPS)
    got = [mean for part in parts for mean in [fmean(one.rate_hz for one in part)] * len(part)]
    shown = [one.goodput_hz for one in moments]
    rate = Chart("Pairs a second for applications", time, linear_axis([0.0, *got, *shown]))
    for chart, believed, truly in ((fidelity, predicted, true), (rate, shown, got)):
        chart.steps(believed, "link0")
        chart.steps(truly, "link1")
    lanes = Lanes("Verdict, and changes of plan", time)
    for verdict, style in _VERDICTS.items():
        lanes.fractions(verdict, [one.verdict == verdict for one in moments], style)
    lanes.events("changes", ((one.time_s / 60, one.why) for one in course.changes), "link7")
    figures = (fidelity.figure("fidelity"), rate.figure("goodput"), lanes.figure("verdicts"))
    yield element("h2", name, " ", element("small", f"target fidelity {target:g}"))
    yield remark(_total(course))
    yield remark("Orange is the truth. Blue is what apcd believed.")
    yield from figures
    yield table("overview", _COLUMNS, _rows(course))
    yield element("h3", "Changes of plan")
    yield table("changes", _CHANGE_COLUMNS, _changes(course))


def _facts(result: Rehearsal) -> str:
    length = format_duration(result.duration_s)
    return f"{length} on simulated hardware, with {result.raw_pairs:,} raw pairs and seed {result.seed}"


def _parts(moments: Sequence[Moment], most: int) -> list[Sequence[Moment]]:
    edges = sorted({len(moments) * number // most for number in range(most + 1)})
    return [moments[start:end] for start, end in pairwise(edges)]


def _rows(course: Course) -> Iterator[tuple[str, ...]]:
    """The rates are means since the row before."""
    for part in _parts(course.moments, _ROWS):
        last = part[-1]
        yield (
            _clock(last.time_s),
            _fidelity(last.true_fidelity),
            _fidelity(last.predicted_fidelity),
            " to ".join(f"{edge:.3f}" for edge in last.fidelity_interval or ()),
            last.verdict or "stopped",
            format_rate(fmean(one.rate_hz for one in part)),
            format_rate(fmean(one.goodput_hz for one in part)),
        )


def _changes(course: Course) -> list[tuple[str, ...]]:
    return [(_clock(one.time_s), one.why, f"{' '.join(one.nodes)}: {one.plan}") for one in course.changes]


def _total(course: Course) -> str:
    if not (pairs := sum(one.pairs for one in course.moments)):
        return "Applications got no pair."
    true, seen = (_fidelity(mean_fidelity(course.moments, seen=seen)) for seen in (False, True))
    return f"Applications got {pairs:,}, of true fidelity {true or 'unknown'}. Their states showed {seen}."


def _problem(problem: Problem) -> str:
    end = "the end" if problem.until_s is None else _clock(problem.until_s)
    return f"from {_clock(problem.time_s)} to {end}: {problem.what}"


def _fidelity(value: float | None) -> str:
    return "" if value is None else f"{value:.4f}"


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
