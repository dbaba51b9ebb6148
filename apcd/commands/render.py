"""Plans for people to read. Nothing here loads the planner."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from rich import box
from rich.table import Table
from rich.text import Text
from rich.tree import Tree

from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Generate, Plan, Purify, Step, Swap
from apcd.core.plans.steps import depth, inputs, links_in_order, spans, streams
from apcd.core.plans.words import method, purified, swap_manner
from apcd.terminal import format_rate, format_seconds, format_share, printable

MOST_STEPS_SHOWN = 60
LEGEND = """\
goodput    pairs a second, if their mean fidelity meets the target
share      the part of the time in which the path has its links to itself
raw pairs  how many the links make for each delivered pair
Read a plan from the bottom: each step uses the pairs of the steps under it, and the top one is delivered."""


def new_table(*headings: str, title: str | None = None) -> Table:
    """A heading that starts with ``>`` is over numbers, which align to the right."""
    table = Table(
        title=title and Text(printable(title), "bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
    )
    for heading in headings:
        table.add_column(
            heading.lstrip(">"), justify="right" if heading.startswith(">") else "left", overflow="fold"
        )
    return table


def plan_table(plans: Iterable[AnyPlan]) -> Table:
    table = new_table("path", "status", ">target", ">fidelity", ">goodput", ">share", ">raw pairs", "plan")
    for plan in plans:
        table.add_row(
            Text(printable(plan.path), "bold"),
            Text("feasible", "green") if plan.feasible else Text("infeasible", "red"),
            f"{plan.target_fidelity:g}",
            f"{plan.predicted.fidelity:.4f}",
            format_rate(plan.predicted.goodput_hz),
            format_share(plan.share),
            f"{plan.predicted.raw_pairs:.3g}",
            Text(plan_summary(plan)),
        )
    return table


def plan_summary(plan: AnyPlan) -> str:
    """The plan in a few words."""
    if isinstance(plan, GHZPlan):
        steps = [step for arm in plan.arms for step in arm.steps]
        return ", ".join([plan.summary(), *_hardware_words(steps)])
    if not isinstance(plan, Plan):
        return plan.summary()
    rounds, cutoffs = depth(plan.steps), sum(_cutoff(step) is not None for step in plan.steps)
    parts = [_counted(len(plan.nodes) - 1, "link"), purified(rounds)]
    if cutoffs:
        parts.append(_counted(cutoffs, "cut-off"))
    parts += ["streaming"] * streams(plan.steps)
    return ", ".join([*parts, *_hardware_words(plan.steps)])


def _hardware_words(steps: Sequence[Step]) -> list[str]:
    words = ["EPL"] if any(isinstance(step, Purify) and step.protocol == "epl" for step in steps) else []
    if ordered := sum(isinstance(step, Swap) and step.order != "together" for step in steps):
        words.append(_counted(ordered, "ordered swap"))
    if (modes := max((step.modes for step in steps if isinstance(step, Generate)), default=1)) > 1:
        words.append(f"up to {modes} modes")
    if alphas := [step.alpha for step in steps if isinstance(step, Generate) and step.alpha]:
        words.append("alpha " + " to ".join(dict.fromkeys(f"{end(alphas):.3g}" for end in (min, max))))
    return words


def plan_tree(plan: AnyPlan) -> Tree:
    """The delivered step at the top, and under each step its inputs."""
    tree = Tree(Text.assemble((printable(plan.path), "bold"), "  ", _route(plan.nodes)), guide_style="dim")
    if plan.reason:
        tree.add(Text(printable(f"infeasible: {plan.reason}"), "red"))
    if not isinstance(plan, Plan):
        arms = plan.arms if isinstance(plan, GHZPlan) else ()
        for line, arm in zip_longest(plan.describe(), arms):
            words = _hardware_words(arm.steps) if arm else []
            tree.add(Text(printable(", ".join([line, *words]))))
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
        if isinstance(step, Purify) and step.keep == step.sacrifice:
            waiting.append((branch, step.keep, "twice: "))
        elif not isinstance(step, Generate):
            roles = ("keep: ", "sacrifice: ") if isinstance(step, Purify) else ("", "")
            waiting += reversed([(branch, *child) for child in zip(inputs(step), roles, strict=True)])
    return tree


def step_labels(plan: Plan) -> list[str]:
    return labels_of(plan.nodes, plan.steps)


def labels_of(nodes: Sequence[str], steps: Sequence[Step]) -> list[str]:
    labels = []
    for step, (start, end) in zip(steps, spans(nodes, links_in_order(steps), steps), strict=True):
        if isinstance(step, Generate):
            label = f"generate on {step.link}" + (f", alpha {step.alpha:.3g}" if step.alpha else "")
            label += f", {step.modes} modes" if step.modes > 1 else ""
            label += f", up to {step.qubits[0]} and {step.qubits[1]} qubits" if step.qubits else ""
        elif isinstance(step, Swap):
            label = f"swap at {step.node}{swap_manner(step.order, step.asap, step.take)}"
        else:
            label = f"purify {nodes[start]} – {nodes[end]} by {method(step.protocol, step.rotation)}"
        cutoff = _cutoff(step)
        labels.append(printable(label if cutoff is None else f"{label}, cut-off {format_seconds(cutoff)}"))
    return labels


def _cutoff(step: Step) -> float | None:
    return None if isinstance(step, Generate) else step.cutoff_s


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _route(nodes: tuple[str, ...]) -> str:
    return printable(" – ".join(nodes if len(nodes) <= 12 else (*nodes[:3], "…", *nodes[-3:])))
