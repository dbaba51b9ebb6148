"""A plan drawn over its route: the links on one line, and each level of swaps on a line below."""

from collections.abc import Iterator
from typing import NamedTuple

from rich.text import Text

from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.plans.words import purified
from apcd.terminal import format_seconds

ASCII_STAND_INS = str.maketrans("●━─╰╯┴×µ±·…▁▂▃▄▅▆▇█", "o=-\\/+xu~ ~_.,-=+*#")
"""For all that the demo draws, where the output is not Unicode."""


class _Span(NamedTuple):
    first: int
    last: int
    level: int
    swap: Swap | None = None
    rounds: tuple[Purify, ...] = ()


def diagram(plan: Plan, width: int) -> list[Text]:
    """It follows the pairs that are kept. How each sacrificed pair is made is left out."""
    hop = (width - 1) // (len(plan.nodes) - 1)
    spans = list(_spans(plan, len(plan.steps) - 1, 0))
    lines = [_names(plan.nodes, hop), Text("●")]
    for span in spans:
        if span.level == 0:
            lines[1] += _rule(purified(len(span.rounds)), hop - 1, "━", "cyan") + Text("●")
    for level in range(1, spans[-1].level + 1):
        line = Text()
        for span in (span for span in spans if span.level == level):
            joined = len(line) > span.first * hop
            line.truncate(span.first * hop, pad=True)
            line.append("┴" if joined else "╰", "magenta")
            line += _rule(_swap_label(span), (span.last - span.first) * hop - 1, "─", "magenta")
            line.append("╯", "magenta")
        lines.append(line)
    return lines


def _spans(plan: Plan, index: int, first: int) -> Iterator[_Span]:
    """The spans under a step from left to right, and last its own."""
    rounds = []
    while isinstance(step := plan.steps[index], Purify):
        rounds.append(step)
        index = step.keep
    if isinstance(step, Generate):
        yield _Span(first, first + 1, 0, rounds=tuple(rounds))
        return
    left = list(_spans(plan, step.left, first))
    right = list(_spans(plan, step.right, left[-1].last))
    yield from (*left, *right)
    yield _Span(first, right[-1].last, max(left[-1].level, right[-1].level) + 1, step, tuple(rounds))


def _names(nodes: tuple[str, ...], hop: int) -> Text:
    line = nodes[0]
    for position, node in enumerate(nodes[1:], start=1):
        overhang = len(node) - 1 if node == nodes[-1] else len(node) // 2
        line = line.ljust(position * hop - overhang) + node
    return Text(line, "bold")


def _swap_label(span: _Span) -> str:
    assert span.swap is not None
    label = f"swap at {span.swap.node}"
    if span.swap.cutoff_s is not None:
        label += f", cut-off {format_seconds(float(f'{span.swap.cutoff_s:.2g}'))}"
    return f"{label}, {purified(len(span.rounds))}" if span.rounds else label


def _rule(label: str, width: int, stroke: str, style: str) -> Text:
    label = f" {label} "[:width]
    before = (width - len(label)) // 2
    return Text.assemble((stroke * before, style), label, (stroke * (width - before - len(label)), style))
