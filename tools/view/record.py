"""The daemon's record of a span of time: its sums, its lines, and what went wrong."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import TypeVar
from xml.etree.ElementTree import Element

from msgspec.structs import replace

from apcd.commands.status_view import lasted
from apcd.protocol.plans.words import counted
from apcd.protocol.wire.timeline import LinkPoint, PathPoint, PathRecord, Period, Timeline
from apcd.terminal import format_duration
from apcd.tools.report.axes import Axis, linear_axis, time_axis
from apcd.tools.report.chart import Chart, Lanes
from apcd.tools.report.markup import Content, element, format_moment, remark, table
from apcd.tools.view.network_map import COLOURS, legend
from apcd.tools.view.query import SPANS_S, Query
from apcd.tools.view.tables import MOST_ROWS, SEVERITIES, badge

_MOST_LANES = 10  # About half a screen.
_BINS = 500  # More than a record has steps, so none is skipped.
_STATES = {"good": "confirmed", "hazy": "unconfirmed", "stale": "partly out", "bad": "out", "absent": "idle"}
_LINES = {"target": "target", "measured": "measured, from that time's tests alone", "predicted": "predicted"}

Point = TypeVar("Point", PathPoint, LinkPoint)


def spans(query: Query) -> Element:
    choices = {span: replace(query, span=span, until=None) for span in SPANS_S}
    links = (
        element("a", f"Last {span}", href=one.address("record"), aria_current=str(one == query).lower())
        for span, one in choices.items()
    )
    return element("nav", *links)


def record(timeline: Timeline, query: Query, matches: Callable[[str], bool]) -> Iterator[Element]:
    paths = sorted((one for one in timeline.paths if matches(one.path)), key=lambda one: -one.outage_s)
    outages = [one for one in timeline.outages if matches(one.subject)]
    problems = [one for one in timeline.problems if matches(one.subject)]
    links = {name: points for name, points in timeline.links.items() if points and matches(name)}
    firsts = (one.points[0] for one in paths if one.points)  # The record may begin late in its first step.
    starts = [min(one.ts + timeline.step_s, timeline.until_ts) - one.recorded_s for one in firsts]
    starts += [points[0].ts for points in links.values() if not paths]
    starts += [one.start_ts for one in (*outages, *problems, *timeline.stops)]
    if not starts:
        yield remark("Nothing is recorded for this time.")
        return
    time = time_axis(max(timeline.since_ts, min(starts)), timeline.until_ts)
    stopped_s = sum(_within(one, time)[1] - _within(one, time)[0] for one in timeline.stops)
    yield element(
        "p",
        f"From {format_moment(round(time.low))} to {format_moment(round(time.high))} UTC",
        f": {_sums(paths)}." if paths else ".",
        f" The daemon was stopped for {format_duration(stopped_s)}, which leaves gaps."
        if stopped_s
        else None,
    )
    if paths:
        yield from _lanes(timeline, paths, outages, time, query)
    if query.path and paths:
        yield from _path_charts(_binned(paths[0].points, timeline, time), time)
    if query.q and 0 < len(links) <= COLOURS:
        yield from _link_charts({name: _binned(one, timeline, time) for name, one in links.items()}, time)
    events = [(one, "stop", f"The daemon did not run. {one.text}") for one in timeline.stops]
    events += [(one, "outage", f"Path {one.subject}. {one.text}") for one in outages]
    causes = (one for one in problems if one.severity != "critical" or not one.kind.startswith("path_"))
    events += [(one, one.severity, one.text) for one in causes]  # The outages say the rest.
    yield from _events(events, timeline, query)


def _sums(paths: Sequence[PathRecord]) -> str:
    pairs = f"{counted(sum(one.pairs for one in paths), 'pair')} reported"
    keys = {"confirmed on target": "confirmed_s", "unconfirmed": "unconfirmed_s", "out": "outage_s"}
    times = ((words, sum(getattr(one, key) for one in paths)) for words, key in keys.items())
    return pairs + "".join(f", {words} for {format_duration(seconds)}" for words, seconds in times if seconds)


def _within(period: Period, time: Axis) -> tuple[float, float]:
    return max(period.start_ts, time.low), min(period.end_ts or time.high, time.high)


def _lanes(
    timeline: Timeline, paths: Sequence[PathRecord], outages: Sequence[Period], time: Axis, query: Query
) -> Iterator[Element]:
    def state(point: PathPoint | None) -> str:
        if point and point.outage_s:
            return "stale" if point.confirmed_s or point.unconfirmed_s else "bad"
        if point and point.unconfirmed_s:
            return "hazy"
        return "gap" if point is None else "good" if point.confirmed_s else "absent"

    lanes = Lanes("", time)
    for path in paths[:_MOST_LANES]:
        parts, start = [], time.low
        for style, run in groupby(map(state, _binned(path.points, timeline, time))):
            end = start + (time.high - time.low) * len(list(run)) / _BINS
            parts.append((start, end, _STATES.get(style, "not recorded"), style))
            start = end
        parts += [(*_within(one, time), one.text, "bad") for one in outages if one.subject == path.path]
        name = element("a", path.path, href=replace(query, path=path.path, q="").address())
        lanes.spans(element("span", name, f": {_sums([path])}") if query.path is None else None, parts)
    yield legend((f"block {style}", words) for style, words in _STATES.items())
    yield lanes.figure("states")
    if len(paths) > _MOST_LANES:
        yield remark(f"These {_MOST_LANES} of {len(paths):,} paths were out longest. Search to see others.")


def _binned(points: Sequence[Point], timeline: Timeline, time: Axis) -> list[Point | None]:
    """The point that holds in each bin. A stop of the daemon empties every bin that it touches."""
    by_step = {round((one.ts - timeline.since_ts) / timeline.step_s): one for one in points}
    middles = (time.low + (time.high - time.low) * (index + 0.5) / _BINS for index in range(_BINS))
    bins = [by_step.get(int((ts - timeline.since_ts) / timeline.step_s)) for ts in middles]
    for stop in timeline.stops:
        first, last = (min(int(time.percent(ts) * _BINS / 100), _BINS - 1) for ts in _within(stop, time))
        bins[first : last + 1] = [None] * (last + 1 - first)
    return bins


def _path_charts(points: Sequence[PathPoint | None], time: Axis) -> Iterator[Element]:
    series = {key: [getattr(one, key, None) for one in points] for key in (*_LINES, "predicted_worst")}
    fidelity = Chart("Fidelity", time, linear_axis(value for one in series.values() for value in one))
    fidelity.band(series["predicted_worst"], series["predicted"], "predicted")
    for key in _LINES:
        fidelity.steps(series[key], key)
    rates = [one.pairs / one.recorded_s if one and one.recorded_s else None for one in points]
    rate = Chart("Pairs reported per second", time, linear_axis([0.0, *rates]))
    rate.steps(rates, "measured")
    yield legend((f"stroke {key}", words) for key, words in _LINES.items())
    yield from (fidelity.figure("fidelity"), rate.figure("metric"))


def _link_charts(links: dict[str, list[LinkPoint | None]], time: Axis) -> Iterator[Element]:
    yield legend((f"stroke link{number}", name) for number, name in enumerate(links))
    for key, title in (("f0", "Raw fidelity, as believed"), ("loss_db", "Loss (dB), as believed")):
        lines = [[one.believed.get(key) if one else None for one in points] for points in links.values()]
        chart = Chart(title, time, linear_axis(value for line in lines for value in line))
        for number, line in enumerate(lines):
            chart.steps(line, f"link{number}")
        yield chart.figure("metric")


def _events(events: list[tuple[Period, str, str]], timeline: Timeline, query: Query) -> Iterator[Element]:
    """Each has a word for its sort, and a sentence. Warnings never push out what is graver."""

    def row(period: Period, sort: str, text: str) -> list[Content]:
        hour = replace(query, span="hour", until=round(period.start_ts + SPANS_S["hour"] / 2))
        start = element("a", format_moment(round(period.start_ts)), href=hour.address("record"))
        return [start, lasted(period, timeline.until_ts), badge(SEVERITIES.get(sort, "bad"), sort), text]

    events.sort(key=lambda one: one[0].start_ts - (one[0].end_ts or timeline.until_ts))
    events.sort(key=lambda one: (one[1] == "warning", one[1] == "outage"))
    shown = sorted(events[:MOST_ROWS], key=lambda one: -one[0].start_ts)
    if shown:
        yield table("events", ("from (UTC)", "for", "", "what"), (row(*one) for one in shown))
    if more := len(events) - len(shown) + timeline.left_out:
        yield remark(f"This leaves out {more:,} more. Search, or choose a time to see its hour.")
    elif not shown:
        yield remark("There was no problem in this time.")
