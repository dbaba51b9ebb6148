"""The paper's plans as choices (4 × rounds + method): one for each link, and one end to end.

The static policies, which adaptive plans are compared with, are such plans too.
"""

import math
from collections.abc import Sequence

from apcd.core.network.options import Protocol
from apcd.core.network.topology import Route
from apcd.core.plans.plan import Generate, Order, Purify, Step, Swap
from apcd.core.plans.program import method_of, purify_step
from apcd.core.plans.steps import spans
from apcd.core.validation.errors import InputError

_MOST_ROUNDS = 16


def chain_steps(route: Route, choices: Sequence[int], ending: int = 0) -> tuple[Step, ...]:
    steps: list[Step] = []

    def purify(choice: int) -> None:
        for last in range(len(steps) - 1, len(steps) - 1 + (choice >> 2)):
            steps.append(purify_step(choice & 3, last, last))

    for node, link, choice in zip(route.nodes, route.links, choices, strict=False):
        so_far = len(steps) - 1
        steps.append(Generate(link.name, link.alpha and _typical(*link.alpha)))
        purify(choice)
        if so_far >= 0:
            order: Order = "left_first" if getattr(link.node(node), "interfaces", None) == 1 else "together"
            steps.append(Swap(node=node, left=so_far, right=len(steps) - 1, order=order))
    purify(ending)
    return tuple(steps)


def _typical(least: float, most: float) -> float:
    return min(max(math.sqrt(least * most), least), most)


def chain_choices(route: Route, steps: Sequence[Step]) -> tuple[list[int], int]:
    """The inverse of ``chain_steps``. Raises ``InputError`` for a plan that the paper's model cannot rate."""
    covered = spans(route.nodes, [link.name for link in route.links], steps)

    def unwind(index: int) -> tuple[int, int]:
        """The step below a run of rounds, and the choice that the run is."""
        rounds = method = 0
        while isinstance(step := steps[index], Purify):
            if (
                step.keep != step.sacrifice
                or step.cutoff_s is not None
                or step.protocol == "epl"
                or (rounds and method_of(step) != method)
            ):
                raise _outside_model(index)
            index, rounds, method = step.keep, rounds + 1, method_of(step)
        if rounds > _MOST_ROUNDS:
            raise _outside_model(index)
        return index, 4 * rounds + method

    index, ending = unwind(len(steps) - 1)
    choices: list[int] = []
    leftmost = ending
    while isinstance(step := steps[index], Swap):
        if (
            step.cutoff_s is not None
            or step.order != "together"
            or covered[step.right][1] - covered[step.right][0] > 1
            or (choices and leftmost)
        ):
            raise _outside_model(index)
        choices.append(unwind(step.right)[1])
        index, leftmost = unwind(step.left)
    return [leftmost, *reversed(choices)], ending if choices else 0


def _outside_model(index: int) -> InputError:
    return InputError(
        f"step {index}: the paper's model rates only symmetric rounds of one protocol on each link, swaps "
        'from left to right and end-to-end rounds, all without cut-offs; use model = "operational"'
    )


def static_steps(route: Route, protocol: Protocol, rounds: int) -> tuple[Step, ...]:
    """The same nested rounds on every link, and swaps from left to right."""
    method = method_of(Purify(protocol=protocol, keep=0, sacrifice=0))
    return chain_steps(route, [4 * rounds + method] * len(route.links))
