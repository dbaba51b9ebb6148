"""A plan drawn as a tree over its nodes: each step spans the nodes whose pair it makes."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from apcd.commands.render import labels_of
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.steps import ROLES, Purify, Step
from apcd.protocol.plans.tree import Tree
from apcd.tools.report.markup import bullets, element, remark


def plan_drawing(plan: AnyPlan) -> Iterator[Element]:
    if lines := plan.describe():
        yield bullets("ul", lines)
    yield element("div", *(_tree(arm.tree) for arm in plan.arms), class_="arms")
    if not lines:
        yield remark("Each step makes a pair between the nodes that it spans. The top one is delivered.")


def _tree(tree: Tree) -> Element:
    nodes, steps, covered = tree.nodes, tree.steps, [(branch.start, branch.end) for branch in tree.branches]
    levels = _levels(covered)
    rows = [max(levels) + 1 - level for level in levels]
    columns = [f"{first + 1} / {last + 1}" for first, last in covered]
    stems = [
        element(
            "i", style=f"grid-row: {rows[index] + 1} / {rows[source] + 1}; grid-column: {columns[source]}"
        )
        for index, step in enumerate(steps)
        for source in set(step.inputs)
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
        for index, (step, label) in enumerate(zip(steps, labels_of(tree), strict=True))
    ]
    names = (
        element("b", node, style=f"grid-row: {max(rows) + 1}; grid-column: {place + 1}")
        for place, node in enumerate(nodes)
    )
    grid = element("div", *stems, *boxes, *names, class_="tree", style=f"--links: {len(nodes) - 1}")
    return element("div", grid, class_="sideways", tabindex=0)


def _levels(covered: Sequence[tuple[int, int]]) -> list[int]:
    """Each step lies above all earlier steps on its links, and so above its inputs."""
    tops, levels = [0] * covered[-1][1], []
    for first, last in covered:
        levels.append(max(tops[first:last]))
        tops[first:last] = [levels[-1] + 1] * (last - first)
    return levels


def _sources(step: Step) -> Element | None:
    if not isinstance(step, Purify):
        return None
    words = ", ".join(f"{role} #{source}" for role, source in zip(ROLES, step.inputs, strict=False))
    if len(set(step.inputs)) == 1:
        words = f"from {'two' if len(step.inputs) == 2 else 'three'} of #{step.keep}"
    return element("small", words, class_="sources")
