"""The pictures of one request."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from apcd.commands.render import step_labels
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import depth
from apcd.protocol.plans.words import purified
from apcd.terminal import format_rate
from apcd.tools.logs.text.dates import format_time
from apcd.tools.replay.result import ADAPTIVE, PlanChange, RequestResult
from apcd.tools.report.axes import Axis, linear_axis, rate_axis
from apcd.tools.report.chart import Chart, Lanes, Series
from apcd.tools.report.markup import element, remark, table
from apcd.tools.report.scores import featured
from apcd.tools.report.telemetry import Telemetry

_MOST_STEPS = 30
_METRICS = {
    "f0": "Raw fidelity",
    "loss_db": "Loss (dB)",
    "t2_s": "T2 (s)",
    "p1": "One-qubit gate error",
    "p2": "Two-qubit gate error",
    "p_meas": "Measurement error",
}


def delivery(request: RequestResult, time: Axis) -> Element:
    styles = featured(request)
    # The adaptive policy comes last, to be drawn on top.
    lines = [(request.scores[policy].timeline, style) for policy, style in reversed(styles.items())]
    own = [timeline for timeline, style in lines if style == ADAPTIVE]
    drawn: list[Series] = [*(t.fidelity for t, _ in lines), *(t.lowest_fidelity for t in own)]
    fidelity = Chart("Predicted fidelity", time, _spanning([request.target_fidelity], *drawn))
    goodput = Chart("Predicted goodput (pairs/s)", time, _spanning([0.0], *(t.goodput_hz for t, _ in lines)))
    for timeline in own:
        fidelity.band(timeline.lowest_fidelity, timeline.fidelity, ADAPTIVE)
    for timeline, style in lines:
        fidelity.steps(timeline.fidelity, style)
        goodput.steps(timeline.goodput_hz, style)
    fidelity.level(request.target_fidelity, "target")
    below = Lanes("Below target", time)
    for policy, style in styles.items():
        below.fractions(policy, request.scores[policy].timeline.below_target, style)
    figures = (fidelity.figure("fidelity"), goodput.figure("goodput"), below.figure("below"))
    return element("div", _legend(styles), *figures, class_="switched")


def link_values(telemetry: Telemetry, links: Sequence[str], time: Axis) -> Element:
    styles = {link: f"link{number}" for number, link in enumerate(links)}
    figures = []
    for metric, title in _METRICS.items():
        found = [(telemetry[link, metric], styles[link]) for link in links if (link, metric) in telemetry]
        if not found:
            continue
        chart = Chart(title, time, _spanning(*(edge for h, _ in found for edge in (h.lowest, h.highest))))
        for history, style in found:
            chart.band(history.lowest, history.highest, style)
            chart.steps(history.means, style)
        figures.append(chart.figure(f"metric {metric}"))
    down = {link: telemetry[link, "down"].means for link in links if (link, "down") in telemetry}
    if down := {link: series for link, series in down.items() if any(series)}:
        outages = Lanes("Outages", time)
        for link, series in down.items():
            outages.fractions(link, [part or 0.0 for part in series], styles[link])
        figures.append(outages.figure("outages"))
    if not figures:
        return remark("The logs say nothing about this request's links, which kept the config's values.")
    return element("div", _legend(styles), *figures, class_="switched")


def plan_changes(request: RequestResult, time: Axis) -> Iterator[Element]:
    by_cause: dict[str, list[tuple[float, str]]] = {}
    for change in request.changes:
        by_cause.setdefault(change.cause, []).append((change.ts, f"{format_moment(change.ts)}: {change.why}"))
    lanes = Lanes("By cause", time)
    for cause, events in by_cause.items():
        lanes.events(cause.replace("_", " "), events, ADAPTIVE)
    yield lanes.figure("causes")
    yield table("changes", ("time", "why", "new plan", "fidelity", "rate"), map(_change_row, request.changes))
    if request.changes_omitted:
        yield remark(f"{request.changes_omitted:,} later changes are counted, but neither listed nor drawn.")


def frontier(request: RequestResult) -> Iterator[Element]:
    points = [(point.predicted.rate_hz, point.predicted.fidelity) for point in request.frontier]
    target = request.target_fidelity
    x, y = rate_axis(rate for rate, _ in points), linear_axis([target, *(f for _, f in points)])
    chart = Chart("Fidelity against rate (pairs/s)", x, y)
    chart.level(target, "target")
    chart.curve(points, ADAPTIVE)
    for (rate, fidelity), point in zip(points, request.frontier, strict=True):
        tip = (
            f"fidelity {fidelity:.4f} at {format_rate(rate)}, {purified(depth(point.steps))}, "
            f"{point.predicted.raw_pairs:.3g} raw pairs each"
        )
        chart.dot(rate, fidelity, tip, f"{ADAPTIVE} {'meets' if fidelity >= target else 'misses'}")
    yield chart.figure("frontier")
    yield remark("On the last values at which the links were up. Filled points meet the target.")


def format_moment(ts: float) -> str:
    return format_time(round(ts, 3)).replace("T", " ").removesuffix("Z")[:23]


def _change_row(change: PlanChange) -> list[Element | str]:
    plan, predicted = change.plan, change.plan.predicted
    limit = element("small", plan.reason) if plan.reason else None
    return [
        format_moment(change.ts),
        change.why,
        element("div", _steps(plan), limit),
        f"{predicted.fidelity:.4f}" if predicted.makespan_s is not None else "",
        format_rate(predicted.rate_hz),
    ]


def _steps(plan: AnyPlan) -> Element | str:
    if len(plan.steps) > _MOST_STEPS:
        return plan.summary()
    if isinstance(plan, Plan):
        sources = (" and ".join(f"#{index}" for index in step.inputs) for step in plan.steps)
        labelled = zip(step_labels(plan), sources, strict=True)
        lines = [f"{label}, from {source}" if source else label for label, source in labelled]
    else:
        lines = plan.describe()
    listed = element("ol", *(element("li", line) for line in lines), start=0)
    return element("details", element("summary", plan.summary()), listed)


def _spanning(*series: Series) -> Axis:
    return linear_axis(value for values in series for value in values)


def _legend(styles: dict[str, str]) -> Element:
    """The style sheet hides whatever has the style of a box that is not ticked."""
    boxes = (
        element("label", element("input", type="checkbox", checked="", value=style), name, class_=style)
        for name, style in styles.items()
    )
    return element("div", *boxes, class_="legend")
