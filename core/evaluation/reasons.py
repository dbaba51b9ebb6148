"""Naming what keeps a plan from its target, by taking each source of noise away in turn."""

from collections.abc import Callable, Sequence

from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Table, idealised
from apcd.core.plans.plan import Prediction

Reach = Callable[[Table], float]
"""The fidelity that can be had on other hardware."""

_KEY_FIDELITY = 0.84
"""A Werner pair yields a BB84 key from just below this fidelity."""


def reason(
    links: Sequence[Link],
    table: Table,
    closest: Prediction,
    target: float,
    options: PlannerOptions,
    *reaches: Reach,
) -> str:
    """Why ``closest`` is infeasible. Each of ``reaches`` is tried only if those before it explain nothing."""
    if down := [repr(link.name) for link in links if not link.up]:
        more = f" and {len(down) - 3} more" if len(down) > 3 else ""
        return f"link {down[0]} is down" if len(down) == 1 else f"links {', '.join(down[:3])}{more} are down"
    if closest.makespan_s is None:
        return "no pair is ever delivered: a step has next to no chance of success"
    if closest.fidelity >= target:
        if closest.rate_hz > 0.0 and closest.goodput_hz == 0.0:
            return "limited by raw fidelity: a link cannot reach min_link_fidelity"
        return "no secret key: " + _limit(links, table, closest.fidelity, _KEY_FIDELITY, options, reaches)
    return _limit(links, table, closest.fidelity, target, options, reaches)


def _limit(
    links: Sequence[Link],
    table: Table,
    fidelity: float,
    target: float,
    options: PlannerOptions,
    reaches: Sequence[Reach],
) -> str:
    noisiest = links[int((table[:, hw.PURIFY_KEPT] * table[:, hw.SWAP_KEPT]).argmin())]
    shortest = links[int(table[:, hw.PHASE_HZ].argmax())]
    gates = f"gate noise (worst on link {noisiest.name!r})"
    memory = f"memory decay (worst on link {shortest.name!r})"
    for reach in reaches:
        without_gates, without_memory = (
            reach(idealised(table, gates=True)),
            reach(idealised(table, memory=True)),
        )
        if max(without_gates, without_memory) >= target:
            return f"limited by {gates if without_gates > without_memory else memory}"
        without_both = reach(idealised(table, gates=True, memory=True))
        if without_both >= target:
            return f"limited by {gates} and {memory} together"
    if without_both - fidelity > target - without_both:
        return f"limited mostly by {gates if without_gates > without_memory else memory}"
    weakest = links[int(table[:, 0].argmin())]
    raw = f"limited by raw fidelity (lowest on link {weakest.name!r})"
    if weakest.state[0] <= 0.5:
        return f"{raw}: purification needs more than 0.5"
    fewest = min(link.memory_qubits for link in links)
    if options.model == "operational" and fewest <= options.max_rounds:
        return f"{raw}: memory_qubits = {fewest} allows too little purification"
    return f"{raw}: max_rounds = {options.max_rounds} allows too little purification"
