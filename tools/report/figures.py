"""The pictures of one request."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from apcd.commands.render import step_labels
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative, Plan, Prediction
from apcd.protocol.plans.steps import depth
from apcd.protocol.plans.words import counted, purified
from apcd.terminal import format_rate
from apcd.tools.replay.result import ADAPTIVE, PlanChange, RequestResult
from apcd.tools.report.axes import Axis, linear_axis, rate_axis
from apcd.tools.report.chart import Chart, Lanes, Series
from apcd.tools.report.markup import bullets, element, format_moment, remark, table
from apcd.tools.report.scores import featured
from apcd.tools.report.telemetry import Telemetry

_MOST_STEPS = 30  # A longer list in each of many rows would swell the file.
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
        yield remark(f"The totals also count {counted(request.changes_omitted, 'later change')}.")


def frontier(
    points: Sequence[Alternative], target: float, style: str, now: Prediction | None = None
) -> Element:
    """``now`` is of the plan in force, which is drawn as a ring."""
    drawn = [*(point.predicted for point in points), *([now] if now else [])]
    x, y = rate_axis(one.rate_hz for one in drawn), linear_axis([target, *(one.fidelity for one in drawn)])
    chart = Chart("Fidelity against rate (pairs/s)", x, y)
    chart.level(target, "target")
    if points:
        chart.curve(((point.predicted.rate_hz, point.predicted.fidelity) for point in points), style)

    def dot(at: Prediction, words: str, style: str) -> None:
        figures = f"fidelity {at.fidelity:.4f} at {format_rate(at.rate_hz)}"
        chart.dot(at.rate_hz, at.fidelity, f"{figures}, {words}, {at.raw_pairs:.3g} raw pairs each", style)

    for point in points:
        misses = " misses" * (point.predicted.fidelity < target)
        dot(point.predicted, purified(depth(point.steps)), style + misses)
    if now:
        dot(now, "the plan in force", "present")
    return chart.figure("frontier")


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
    return element("details", element("summary", plan.summary()), bullets("ol", lines, start=0))


def _spanning(*series: Series) -> Axis:
    return linear_axis(value for values in series for value in values)


def _legend(styles: dict[str, str]) -> Element:
    """The style sheet hides whatever has the style of a box that is not ticked."""
    boxes = (
        element("label", element("input", type="checkbox", checked="", value=style), name, class_=style)
        for name, style in styles.items()
    )
    return element("div", *boxes, class_="legend")
