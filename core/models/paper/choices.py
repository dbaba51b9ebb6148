"""The paper's plans as choices of a circuit and its rounds: one for each link, and one end to end.

The static policies, which adaptive plans are compared with, are such plans too.
"""

import math
from collections.abc import Sequence

from apcd.core.network.topology import Route
from apcd.errors import InputError
from apcd.protocol.plans.circuits import CIRCUITS, Circuit, Protocol, circuit_named
from apcd.protocol.plans.steps import Generate, Order, Purify, Step, Swap

_MOST_ROUNDS = 16
"""As many as a config can allow."""
PER_ROUND = len(CIRCUITS)


def choice_of(circuit: Circuit, rounds: int) -> int:
    """One byte, since a long path's frontier holds a choice for each link of each candidate."""
    return PER_ROUND * rounds + CIRCUITS.index(circuit)


def chain_steps(
    route: Route,
    choices: Sequence[int],
    ending: int = 0,
    *,
    alpha: float | None = None,
    cutoff_s: float | None = None,
    within_memory: bool = False,
    paper: bool = False,
) -> tuple[Step, ...]:
    """A single-click link gets the setting nearest to ``alpha``, or else the middle of its range.

    One interface or a shared resource makes the left side go first. ``within_memory``, so do too few qubits.
    The ``paper`` knows no such swaps.
    """
    steps: list[Step] = []

    def purify(choice: int) -> None:
        for last in range(len(steps) - 1, len(steps) - 1 + choice // PER_ROUND):
            steps.append(Purify.of(CIRCUITS[choice % PER_ROUND], last, last, cutoff_s=cutoff_s))

    for place, (name, link, choice) in enumerate(zip(route.nodes, route.links, choices, strict=False)):
        so_far = len(steps) - 1
        steps.append(Generate(link.name, link.alpha and _setting(alpha, *link.alpha)))
        purify(choice)
        if place:
            node = link.node(name)
            qubits = choices[place - 1] // PER_ROUND + choice // PER_ROUND + 2
            is_full = within_memory and node and qubits > (node.memory_qubits or math.inf)
            is_shared = link.resources and not route.may_be_together(0, place, place + 1)
            in_turn = is_full or is_shared or (node and node.interfaces == 1)
            order: Order = "left_first" if in_turn and not paper else "together"
            steps.append(Swap(node=name, left=so_far, right=len(steps) - 1, cutoff_s=cutoff_s, order=order))
    purify(ending)
    return tuple(steps)


def _setting(alpha: float | None, least: float, most: float) -> float:
    return min(max(alpha or math.sqrt(least * most), least), most)


def chain_choices(steps: Sequence[Step]) -> tuple[list[int], int]:
    """The inverse of ``chain_steps``. Raises ``InputError`` for well-formed steps that it cannot make."""

    def unwind(index: int) -> tuple[int, int]:
        """The step below a run of rounds, and the choice that the run is."""
        rounds, circuit = 0, CIRCUITS[0]
        while isinstance(step := steps[index], Purify):
            above, circuit = circuit, step.circuit
            is_plain = step.keep == step.sacrifice and step.cutoff_s is None and not circuit.feature
            if not is_plain or (rounds and circuit != above) or rounds == _MOST_ROUNDS:
                raise _outside_model(index)
            index, rounds = step.keep, rounds + 1
        return index, choice_of(circuit, rounds)

    index, ending = unwind(len(steps) - 1)
    choices: list[int] = []
    leftmost = ending
    while isinstance(step := steps[index], Swap):
        below, choice = unwind(step.right)
        is_plain = step.cutoff_s is None and step.order == "together" and isinstance(steps[below], Generate)
        if not is_plain or (choices and leftmost):
            raise _outside_model(index)
        choices.append(choice)
        index, leftmost = unwind(step.left)
    return [leftmost, *reversed(choices)], ending if choices else 0


def _outside_model(index: int) -> InputError:
    return InputError(
        f"step {index}: the paper's model rates only symmetric rounds of dejmps or bbpssw on each link, "
        'swaps from left to right and end-to-end rounds, all without cut-offs; use model = "operational"'
    )


def static_steps(route: Route, protocol: Protocol, rounds: int, *, paper: bool = False) -> tuple[Step, ...]:
    """The same nested rounds on every link, and swaps from left to right."""
    return chain_steps(route, [choice_of(circuit_named(protocol), rounds)] * len(route.links), paper=paper)
