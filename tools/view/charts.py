"""A path's figures over time, its frontier, and the timetable."""

import math
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.wire.replies import Change
from apcd.terminal import format_duration
from apcd.tools.report import figures
from apcd.tools.report.axes import Axis, linear_axis, time_axis
from apcd.tools.report.chart import Chart, Series
from apcd.tools.report.markup import element, remark
from apcd.tools.view.mirror import Frontier
from apcd.tools.view.network_map import legend
from apcd.tools.view.readings import KEPT_S, Readings
from apcd.tools.view.tables import path_link

_BINS = 300  # Finer bins would only swell what is sent each second.
_SHORTEST_WINDOW_S = 60.0  # So that the axis does not race just after the start.
_MOST_LANES = 20  # About half a screen.


def over_time(readings: Readings, changes: Sequence[Change], now: float) -> Iterator[Element]:
    recent = [one for one in changes if one.event == "in_force" and now - KEPT_S <= one.ts <= now]
    first = min([readings.times[0], now - _SHORTEST_WINDOW_S, *(one.ts for one in recent)])
    time = time_axis(max(first, now - KEPT_S), now)
    bins = readings.binned(time.low, time.high, _BINS)
    targets, predicted, goodput, measured, lows, highs, measured_goodput = zip(*bins, strict=True)
    planned = linear_axis([*targets, *predicted, *(one.fidelity for one in recent)])
    lows, highs, measured = (_near(planned, series) for series in (lows, highs, measured))
    fidelity = Chart("Fidelity", time, linear_axis([planned.low, planned.high, *lows, *highs]))
    fidelity.band(lows, highs, "measured")
    for series, style in ((targets, "target"), (measured, "measured"), (predicted, "predicted")):
        fidelity.steps(series, style)
    rates = [0.0, *goodput, *measured_goodput, *(one.goodput_hz for one in recent)]
    rate = Chart("Goodput (pairs/s)", time, linear_axis(rates))
    rate.steps(measured_goodput, "measured")
    rate.steps(goodput, "predicted")
    for change in recent:
        fidelity.dot(change.ts, change.fidelity or 0.0, change.why, "predicted")
        rate.dot(change.ts, change.goodput_hz or 0.0, change.why, "predicted")
    keys = {
        "stroke target": "target",
        "stroke predicted": "predicted, in its 95% interval",
        "stroke measured": "measured",
        "spot predicted": "a change of plan",
    }
    yield legend(keys.items())
    yield fidelity.figure("fidelity")
    yield rate.figure("metric")
    yield remark(
        "Times are in UTC. The lines start when apcd view did, and go back an hour at most. "
        "Measured values far from the prediction are cut off at the edge."
    )


def _near(axis: Axis, series: Series) -> tuple[float | None, ...]:
    """Cut off near the axis: the interval of a plan's first few pairs would flatten everything else."""
    least, most = math.floor(10 * axis.low - 0.5) / 10, math.ceil(10 * axis.high + 0.5) / 10
    return tuple(None if value is None else min(max(value, least), most) for value in series)


def frontier_chart(frontier: Frontier | None, plan: Plan) -> Iterator[Element]:
    if frontier is None or frontier.failure:
        yield remark(f"There is no frontier: {frontier.failure}." if frontier else "Asking the daemon…")
        return
    yield figures.frontier(frontier.points, plan.target_fidelity, "predicted", plan.predicted)
    yield remark("The best plans on this route, with its links to itself. The ring is the plan in force.")


def timetable(plans: Sequence[AnyPlan]) -> Iterator[Element]:
    """Paths with one length of cycle are drawn together."""
    taking_turns = [(plan, plan.turns) for plan in plans if plan.turns]
    by_cycle: dict[float, list[Element]] = {}
    for plan, turns in taking_turns[:_MOST_LANES]:
        scale = 100 / turns.cycle_s
        slots = (
            element(
                "rect",
                element("title", f"{start:.4g} to {end:.4g} s"),
                x=f"{start * scale:.2f}%",
                width=f"{(end - start) * scale:.2f}%",
                height="100%",
            )
            for start, end in turns.slots
        )
        bar = element("svg", *slots, role="img", aria_label=f"a share of {plan.share:.0%}")
        lane = element("div", element("span", path_link(plan.path)), bar, class_="lane predicted")
        by_cycle.setdefault(turns.cycle_s, []).append(lane)
    for cycle_s, lanes in by_cycle.items():
        caption = element("figcaption", f"Turns in a cycle of {format_duration(cycle_s)}")
        yield element("figure", caption, *lanes, class_="turns")
    if not taking_turns:
        yield remark("No turns are needed: nothing else that works needs the same links or nodes.")
    elif len(taking_turns) > _MOST_LANES:
        yield remark(f"{len(taking_turns) - _MOST_LANES:,} more paths take turns.")
