"""A path's frontier, and the timetable."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

import msgspec

from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative, Plan
from apcd.protocol.wire.replies import Frontier
from apcd.terminal import format_duration
from apcd.tools.report import figures
from apcd.tools.report.axes import Axis
from apcd.tools.report.chart import Lanes
from apcd.tools.report.markup import element, remark
from apcd.tools.view.tables import path_link

_MOST_LANES = 12  # About half a screen.


def frontier_chart(frontier: Frontier, plan: Plan) -> Iterator[Element]:
    points = msgspec.convert(frontier.points, tuple[Alternative, ...])
    yield figures.frontier(points, plan.target_fidelity, "predicted", plan.predicted)
    yield remark("The best plans on this route, with its links to itself. The ring is the plan in force.")


def timetable(plans: Sequence[AnyPlan]) -> Iterator[Element]:
    """Paths with one length of cycle are drawn together."""
    taking_turns = [(plan, plan.turns) for plan in plans if plan.turns]
    by_cycle: dict[float, Lanes] = {}
    for plan, turns in taking_turns[:_MOST_LANES]:
        new = Lanes(f"Turns in a cycle of {format_duration(turns.cycle_s)}", Axis(0.0, turns.cycle_s))
        slots = ((start, end, f"{start:.4g} to {end:.4g} s", "predicted") for start, end in turns.slots)
        label = element("span", path_link(plan.path), f": {plan.share:.0%}")
        by_cycle.setdefault(turns.cycle_s, new).spans(label, slots)
    yield from (lanes.figure("turns") for lanes in by_cycle.values())
    if not taking_turns:
        yield remark("No turns are needed: nothing else that works needs the same links or nodes.")
    elif len(taking_turns) > _MOST_LANES:
        yield remark(f"These are {_MOST_LANES} of the {len(taking_turns):,} paths that take turns.")
