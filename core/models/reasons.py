"""Naming what keeps a plan from its target, by taking each source of noise away in turn."""

import math
from collections.abc import Callable, Sequence

from apcd.core.kernels.records import Floats
from apcd.core.network.link import unable_to
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table, at_ends, copied, idealised
from apcd.protocol.plans.plan import Prediction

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
    if barred := next((link.barred for link in route.links if link.barred), None):
        return barred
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


def _worst(route: Route, figures: Floats, *keys: str) -> str:
    """The link end with the highest figure, named by its node where that node's table gives the figure."""
    position, end = divmod(int(figures.argmax()), 2)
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
    kept = math.prod(
        at_ends(table, field) for field in ("swap_kept", "round_kept", "cnot_kept", "store_kept")
    )
    gates = f"gate noise ({_worst(route, at_ends(table, 'p_meas') - kept, 'p1', 'p2', 'p_meas', 'p_store')})"
    memory = f"memory decay ({_worst(route, at_ends(table, 'phase_hz'), 't2_s')})"
    per_attempt, wider = at_ends(table, "decay_per_attempt"), copied(table)
    wider["least_alpha"] *= 0.1
    if wider["least_alpha"].any() and reaches[-1](wider) >= target:
        highest = route.links[int(table["least_alpha"].argmax())]
        return f"limited by the range of alpha (its least is highest on link {highest.name!r})"
    for reach in reaches:
        without_gates = reach(idealised(table, gates=True))
        without_memory = reach(idealised(table, memory=True))
        most_of_it = min(target, 0.5 * (fidelity + without_memory))
        if per_attempt.any() and reach(idealised(table, attempts=True)) >= most_of_it:
            memory = f"memory_attempts ({_worst(route, per_attempt, 'memory_attempts')})"
        if max(without_gates, without_memory) >= target:
            return f"limited by {gates if without_gates > without_memory else memory}"
        without_both = reach(idealised(table, gates=True, memory=True))
        if without_both >= target:
            return f"limited by {gates} and {memory} together"
    if without_both - fidelity > target - without_both:
        return f"limited mostly by {gates if without_gates > without_memory else memory}"
    return _raw_limit(route, table, options)


def _raw_limit(route: Route, table: Table, options: PlannerOptions) -> str:
    weakest = route.links[int(table["state"]["fidelity"].argmin())]
    raw = f"limited by raw fidelity (lowest on link {weakest.name!r})"
    if weakest.state[0] <= 0.5:
        return f"{raw}: purification needs more than 0.5"
    unlocked = [link.name for link in route.links if not link.phase_locked]
    if unlocked and "epl" not in options.protocols:
        return f'link {unlocked[0]!r} has phase_locked = false, so it needs "epl", which protocols lacks'
    if node := unable_to("epl", (link for link in route.links if not link.phase_locked)):
        return (
            f"a link of node {node!r} has phase_locked = false, so it needs epl, which its agent cannot run"
        )
    position, end = divmod(int(at_ends(table, "qubits").argmin()), 2)
    fewest = int(at_ends(table, "qubits").min())
    if set(options.protocols) == {"epl"} and fewest > 1 and options.max_rounds:
        return f'{raw}: protocols has only "epl", which runs once, and only on a link with alpha'
    if options.model == "paper" or fewest > options.max_rounds:
        return f"{raw}: max_rounds = {options.max_rounds} allows too little purification"
    own = fewest == at_ends(table, "node_qubits")[position, end]
    where = f" at node {route.nodes[position + end]!r}" if own else ""
    return f"{raw}: memory_qubits = {fewest}{where} allows too little purification"
