"""Naming what keeps a plan from its target, by taking each source of noise away in turn."""

import math
from collections.abc import Callable, Sequence

from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Table, idealised
from apcd.core.plans.plan import Prediction

Reach = Callable[[Table], float]
"""The fidelity that can be had on other hardware."""

_KEY_FIDELITY = 0.84
"""A Werner pair yields a BB84 key from just below this fidelity."""


def reason(
    route: Route,
    table: Table,
    closest: Prediction,
    target: float,
    options: PlannerOptions,
    *reaches: Reach,
) -> str:
    """Why ``closest`` is infeasible. Each of ``reaches`` is tried only if those before it explain nothing."""
    if down := [repr(link.name) for link in route.links if not link.up]:
        more = f" and {len(down) - 3} more" if len(down) > 3 else ""
        return f"link {down[0]} is down" if len(down) == 1 else f"links {', '.join(down[:3])}{more} are down"
    if closest.makespan_s is None:
        return "no pair is ever delivered: a step has next to no chance of success"
    if closest.fidelity >= target:
        if closest.rate_hz > 0.0 and closest.goodput_hz == 0.0:
            return "limited by raw fidelity: a link cannot reach min_link_fidelity"
        return "no secret key: " + _limit(route, table, closest.fidelity, _KEY_FIDELITY, options, reaches)
    return _limit(route, table, closest.fidelity, target, options, reaches)


def _worst(route: Route, table: Table, column: int, keys: tuple[str, ...], sign: float) -> str:
    """The link end with the highest figure, named by its node where that node's table gives the figure."""
    position, end = divmod(int((sign * table[:, hw.at_both_ends(column)]).argmax()), 2)
    link = route.links[position]
    node = link.node(route.nodes[position + end])
    if node and any(getattr(node, key) not in (None, 0.0, math.inf) for key in keys):
        return f"worst at node {node.name!r}"
    return f"worst on link {link.name!r}"


def _limit(
    route: Route,
    table: Table,
    fidelity: float,
    target: float,
    options: PlannerOptions,
    reaches: Sequence[Reach],
) -> str:
    noise = table.copy()
    for column in (hw.PURIFY_KEPT, hw.CNOT_KEPT, hw.STORE_KEPT):
        noise[:, hw.at_both_ends(hw.SWAP_KEPT)] *= table[:, hw.at_both_ends(column)]
    noise[:, hw.at_both_ends(hw.SWAP_KEPT)] -= table[:, hw.at_both_ends(hw.P_MEAS)]
    gates = f"gate noise ({_worst(route, noise, hw.SWAP_KEPT, ('p1', 'p2', 'p_meas', 'p_store'), -1.0)})"
    memory = f"memory decay ({_worst(route, table, hw.PHASE_HZ, ('t2_s',), 1.0)})"
    disturbed = table[:, hw.at_both_ends(hw.PER_ATTEMPT)].any()
    wider = table.copy()
    wider[:, hw.LEAST_ALPHA] *= 0.1
    if wider[:, hw.LEAST_ALPHA].any() and reaches[-1](wider) >= target:
        highest = route.links[int(table[:, hw.LEAST_ALPHA].argmax())]
        return f"limited by the range of alpha (its least is highest on link {highest.name!r})"
    for reach in reaches:
        without_gates = reach(idealised(table, gates=True))
        without_memory = reach(idealised(table, memory=True))
        most_of_it = min(target, 0.5 * (fidelity + without_memory))
        if disturbed and reach(idealised(table, attempts=True)) >= most_of_it:
            memory = f"memory_attempts ({_worst(route, table, hw.PER_ATTEMPT, ('memory_attempts',), 1.0)})"
        if max(without_gates, without_memory) >= target:
            return f"limited by {gates if without_gates > without_memory else memory}"
        without_both = reach(idealised(table, gates=True, memory=True))
        if without_both >= target:
            return f"limited by {gates} and {memory} together"
    if without_both - fidelity > target - without_both:
        return f"limited mostly by {gates if without_gates > without_memory else memory}"
    return _raw_limit(route, table, options)


def _raw_limit(route: Route, table: Table, options: PlannerOptions) -> str:
    weakest = route.links[int(table[:, 0].argmin())]
    raw = f"limited by raw fidelity (lowest on link {weakest.name!r})"
    if weakest.state[0] <= 0.5:
        return f"{raw}: purification needs more than 0.5"
    unlocked = [link.name for link in route.links if not link.phase_locked]
    if unlocked and "epl" not in options.protocols:
        return f'link {unlocked[0]!r} has phase_locked = false, so it needs "epl", which protocols lacks'
    position, end = divmod(int(table[:, hw.at_both_ends(hw.QUBITS)].argmin()), 2)
    fewest = int(table[position, hw.QUBITS + end * hw.FAR])
    if not options.repeatable_protocols and fewest > 1 and options.max_rounds:
        return f'{raw}: protocols has only "epl", which runs once, and only on a link with alpha'
    if options.model == "paper" or fewest > options.max_rounds:
        return f"{raw}: max_rounds = {options.max_rounds} allows too little purification"
    own = fewest == table[position, hw.NODE_QUBITS + end * hw.FAR]
    where = f" at node {route.nodes[position + end]!r}" if own else ""
    return f"{raw}: memory_qubits = {fewest}{where} allows too little purification"
