"""A plan drawn over its route: the links on one line, and each level of swaps on a line below."""

from typing import NamedTuple

from rich.text import Text

from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Purify, Step, Swap
from apcd.protocol.plans.tree import Branch
from apcd.protocol.plans.words import purified
from apcd.terminal import format_seconds

ASCII_STAND_INS = str.maketrans("●━─╰╯┴×µ±·…▁▂▃▄▅▆▇█", "o=-\\/+xu~ ~_.,-=+*#")
"""For all that the demo draws, where the output is not Unicode."""


class _Span(NamedTuple):
    """A link or a swap, and the rounds that purify its pair."""

    branch: Branch
    level: int
    rounds: int


def diagram(plan: Plan, width: int) -> list[Text]:
    """It follows the pairs that are kept. How each sacrificed pair is made is left out."""
    hop, spans = (width - 1) // (len(plan.nodes) - 1), _spans(plan.arms[0].tree.root)
    lines = [Text() for _ in range(spans[-1].level + 1)]
    for branch, level, rounds in sorted(spans, key=lambda span: span.branch.start):
        line, (start, joint, stroke, end) = lines[level], "╰┴─╯" if level else "●●━●"
        is_joined, style = len(line) > branch.start * hop, "magenta" if level else "cyan"
        line.truncate(branch.start * hop, pad=True)
        line.append(joint if is_joined else start, style)
        line.append(_rule(_label(branch.step, rounds), (branch.end - branch.start) * hop - 1, stroke, style))
        line.append(end, style)
    return [_names(plan.nodes, hop), *lines]


def _spans(branch: Branch, rounds: int = 0) -> list[_Span]:
    """Those under a step, and last its own."""
    if isinstance(branch.step, Purify):
        return _spans(branch.inputs[0], rounds + 1)
    below = [span for side in branch.inputs for span in _spans(side)]
    return [*below, _Span(branch, max((span.level + 1 for span in below), default=0), rounds)]


def _names(nodes: tuple[str, ...], hop: int) -> Text:
    line = nodes[0]
    for position, node in enumerate(nodes[1:], start=1):
        overhang = len(node) - 1 if node == nodes[-1] else len(node) // 2
        line = line.ljust(position * hop - overhang) + node
    return Text(line, "bold")


def _label(step: Step, rounds: int) -> str:
    if not isinstance(step, Swap):
        return purified(rounds)
    cutoff = "" if step.cutoff_s is None else f", cut-off {format_seconds(float(f'{step.cutoff_s:.2g}'))}"
    return f"swap at {step.node}{cutoff}" + f", {purified(rounds)}" * bool(rounds)


def _rule(label: str, width: int, stroke: str, style: str) -> Text:
    label = f" {label} "[:width]
    before = (width - len(label)) // 2
    return Text.assemble((stroke * before, style), label, (stroke * (width - before - len(label)), style))
