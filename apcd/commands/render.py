"""Plans for people to read. Nothing here loads the planner."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table
from rich.text import Text
from rich.tree import Tree

from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import ROLES, Generate, Purify, Swap
from apcd.protocol.plans.tree import Tree as StepTree
from apcd.protocol.plans.words import swap_manner
from apcd.terminal import format_rate, format_seconds, format_share, printable

Row = Sequence[str | Text]

MOST_STEPS_SHOWN = 60  # About a screen.
LEGEND = """\
goodput    pairs a second, if their mean fidelity meets the target
share      the part of the time in which the path has its links to itself
raw pairs  how many the links make for each delivered pair
Read a plan from the bottom: each step uses the pairs of the steps under it, and the top one is delivered."""


def new_table(*headings: str, title: str | None = None) -> Table:
    """A heading that starts with ``>`` is over numbers, which align to the right."""
    grid = Table(
        title=title and Text(printable(title), "bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
    )
    for heading in headings:
        grid.add_column(
            heading.lstrip(">"), justify="right" if heading.startswith(">") else "left", overflow="fold"
        )
    return grid


def table(headings: Sequence[str], rows: Iterable[Row], title: str | None = None) -> Table:
    grid = new_table(*headings, title=title)
    for row in rows:
        grid.add_row(*(cell if isinstance(cell, Text) else Text(printable(cell)) for cell in row))
    return grid


def plan_table(plans: Iterable[AnyPlan]) -> Table:
    headings = ("path", "status", ">target", ">fidelity", ">goodput", ">share", ">raw pairs", "plan")
    return table(headings, map(_plan_row, plans))


def _plan_row(plan: AnyPlan) -> Row:
    return (
        Text(printable(plan.path), "bold"),
        Text("feasible", "green") if plan.feasible else Text("infeasible", "red"),
        f"{plan.target_fidelity:g}",
        f"{plan.predicted.fidelity:.4f}",
        format_rate(plan.predicted.goodput_hz),
        format_share(plan.share),
        f"{plan.predicted.raw_pairs:.3g}",
        plan.summary(),
    )


def plan_tree(plan: AnyPlan) -> Tree:
    """The delivered step at the top, and under each step its inputs."""
    tree = Tree(Text.assemble((printable(plan.path), "bold"), "  ", _route(plan.nodes)), guide_style="dim")
    if plan.reason:
        tree.add(Text(printable(f"infeasible: {plan.reason}"), "red"))
    if not isinstance(plan, Plan):
        for line in plan.describe():
            tree.add(Text(printable(line)))
        return tree

    labels = step_labels(plan)
    shown: set[int] = set()
    waiting = [(tree, len(plan.steps) - 1, "")]
    while waiting:
        parent, index, role = waiting.pop()
        step = plan.steps[index]
        if len(shown) == MOST_STEPS_SHOWN:
            tree.add(Text(f"and {len(plan.steps) - len(shown)} more steps, which --json lists", "dim"))
            break
        if index in shown and not isinstance(step, Generate):
            parent.add(Text(f"{role}another of #{index}", "dim"))
            continue
        shown.add(index)
        branch = parent.add(Text.assemble((f"{role}#{index} ", "dim"), labels[index]))
        if isinstance(step, Purify) and len(set(step.inputs)) == 1:
            waiting.append((branch, step.keep, "twice: " if len(step.inputs) == 2 else "three times: "))
        elif not isinstance(step, Generate):
            roles = [f"{role}: " * isinstance(step, Purify) for role in ROLES]
            waiting += reversed([(branch, *child) for child in zip(step.inputs, roles, strict=False)])
    return tree


def step_labels(plan: Plan) -> list[str]:
    return labels_of(plan.arms[0].tree)


def labels_of(tree: StepTree) -> list[str]:
    labels = []
    for branch in tree.branches:
        step = branch.step
        if isinstance(step, Generate):
            label = f"generate on {step.link}" + (f", alpha {step.alpha:.3g}" if step.alpha else "")
            label += f", {step.modes} modes" if step.modes > 1 else ""
            label += f", up to {step.qubits[0]} and {step.qubits[1]} qubits" if step.qubits else ""
        elif isinstance(step, Swap):
            label = f"swap at {step.node}{swap_manner(step.order, step.asap, step.take)}"
        else:
            label = f"purify {branch.left} – {branch.right} by {step.circuit}"
        cutoff = step.cutoff_s
        labels.append(printable(label if cutoff is None else f"{label}, cut-off {format_seconds(cutoff)}"))
    return labels


def _route(nodes: tuple[str, ...]) -> str:
    return printable(" – ".join(nodes if len(nodes) <= 12 else (*nodes[:3], "…", *nodes[-3:])))
