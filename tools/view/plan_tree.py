"""A plan drawn as a tree over its nodes: each step spans the nodes whose pair it makes."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from apcd.commands.render import labels_of
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan, Purify, Step
from apcd.core.plans.steps import Span, inputs, links_in_order, spans
from apcd.tools.report.markup import element, remark

_MOST_ARMS = 8


def plan_drawing(plan: AnyPlan) -> Iterator[Element]:
    if isinstance(plan, Plan):
        yield _tree(plan.nodes, plan.steps)
        yield remark("Each step makes a pair between the nodes that it spans. The top one is delivered.")
        return
    yield element("ul", *(element("li", line) for line in plan.describe()))
    if isinstance(plan, GHZPlan):
        yield from (_tree(arm.nodes, arm.steps) for arm in plan.arms[:_MOST_ARMS])


def _tree(nodes: Sequence[str], steps: Sequence[Step]) -> Element:
    covered = spans(nodes, links_in_order(steps), steps)
    levels = _levels(covered)
    rows = [max(levels) + 1 - level for level in levels]
    columns = [f"{first + 1} / {last + 1}" for first, last in covered]
    stems = [
        element(
            "i", style=f"grid-row: {rows[index] + 1} / {rows[source] + 1}; grid-column: {columns[source]}"
        )
        for index, step in enumerate(steps)
        for source in set(inputs(step))
    ]
    boxes = [
        element(
            "p",
            element("small", f"#{index} "),
            label,
            _sources(step),
            class_=type(step).__name__.lower(),
            style=f"grid-row: {rows[index]}; grid-column: {columns[index]}",
        )
        for index, (step, label) in enumerate(zip(steps, labels_of(nodes, steps), strict=True))
    ]
    names = (
        element("b", node, title=node, style=f"grid-row: {max(rows) + 1}; grid-column: {place + 1}")
        for place, node in enumerate(nodes)
    )
    grid = element("div", *stems, *boxes, *names, class_="tree", style=f"--links: {len(nodes) - 1}")
    return element("div", grid, class_="sideways", tabindex=0)


def _levels(covered: Sequence[Span]) -> list[int]:
    """Each step lies above all earlier steps on its links, and so above its inputs."""
    tops, levels = [0] * covered[-1][1], []
    for first, last in covered:
        levels.append(max(tops[first:last]))
        tops[first:last] = [levels[-1] + 1] * (last - first)
    return levels


def _sources(step: Step) -> Element | None:
    if not isinstance(step, Purify):
        return None
    same = step.keep == step.sacrifice
    words = f"from two of #{step.keep}" if same else f"keep #{step.keep}, sacrifice #{step.sacrifice}"
    return element("small", words, class_="sources")
