"""Running one plan on the virtual testbed, and summing up what it delivers."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import Struct, structs

from apcd.core.models.stream.run import standard_error
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.maps import Bell, secret_fraction
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import streams
from apcd.tools.simulator.execution import Spread, spread
from apcd.tools.testbed.device import FUSION_GATES, SWAP_GATES, GateCounts, VirtualDevice
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Seen, Witness

_PATIENCE = 100
"""In predicted times to a pair."""


class Measured(Struct, frozen=True, kw_only=True):
    pairs: int
    rate_hz: float
    rate_hz_se: float
    fidelity: float
    fidelity_se: float
    secret_key_hz: float | None
    bell: Bell | None
    """These two are None for a GHZ state."""
    fidelity_spread: Spread
    """Each pair has had its own errors or none, so this is wider than the simulator's."""
    waiting_time_s: Spread
    makespan_s: float
    raw_pairs: float
    """For each delivered one."""


def execute(
    plan: Plan | GHZPlan,
    network: Network,
    hardware: Network | None = None,
    *,
    pairs: int,
    seed: int,
    swap_gates: GateCounts = SWAP_GATES,
    fusion_gates: GateCounts = FUSION_GATES,
    advance: Callable[[int], object] = lambda pairs: None,
) -> Measured:
    """The plan has its links to itself. It was made for ``network``, and runs on ``hardware``."""
    hardware = hardware or network
    links = [hardware.link(name) for name in plan.links]
    for link in links:
        if set(link.nodes) != set(network.link(link.name).nodes):
            raise InputError(f"the hardware's link {link.name!r} joins other nodes than the config's")
        if not link.up:
            raise InputError(f"link {link.name!r} is down")
    device = partial(VirtualDevice, swap_gates=swap_gates, fusion_gates=fusion_gates)
    testbed = VirtualNetwork(hardware, seed=seed, device=device)
    for name, why in testbed.start(orders(structs.replace(plan, turns=None), network)).items():
        raise InputError(f"node {name!r} refuses the plan: {why}")
    parties = plan.parties if isinstance(plan, GHZPlan) else (plan.nodes[0], plan.nodes[-1])
    if len(parties) > 2 and any(testbed.lab.nodes[party].memory_qubits == 0 for party in parties):
        raise InputError("the testbed cannot rate a GHZ state whose leaves measure at once")

    def misread(node: str) -> float:
        return min(next(link.at(node).p_meas for link in links if node in link.nodes), 0.499)

    seen: list[Seen] = []
    Witness(testbed, plan.path, parties, seen.append, misread)
    patience_s = 1.0 + _PATIENCE * (plan.predicted.makespan_s or 0.0)
    # The first pair only starts the clock, since the nodes had to find each other before it.
    while (before := len(seen)) <= pairs:
        testbed.clock.run(testbed.clock.now + patience_s, lambda: len(seen) > before)
        for name, node in testbed.nodes.items():
            if node.machine.fault:
                raise InputError(f"node {name!r} stopped: {node.machine.fault}")
        if len(seen) == before:
            raise InputError(f"the plan delivered nothing in {patience_s:.3g} s of virtual time")
        advance(min(before, 1))
    duty = math.prod(link.duty for link in links)
    return _summary(
        seen, duty, testbed.lab.raw_pairs / len(seen), isinstance(plan, Plan) and streams(plan.steps)
    )


def _summary(seen: list[Seen], duty: float, raw_pairs: float, streamed: bool) -> Measured:
    waits = np.diff([each.time for each in seen])
    fidelities, root = np.array([each.fidelity for each in seen[1:]]), math.sqrt(len(waits))
    wait_s, times, qualities, bell = float(waits.mean()), spread(waits), spread(fidelities), None
    if weights := [each.bell for each in seen[1:] if each.bell]:
        a, b, c, d = np.mean(weights, axis=0).tolist()
        bell = (a, b, c, d)
    return Measured(
        pairs=len(waits),
        rate_hz=duty / wait_s,
        rate_hz_se=duty / wait_s**2 * (standard_error(waits) if streamed else times.sd / root),
        fidelity=float(fidelities.mean()),
        fidelity_se=qualities.sd / root,
        secret_key_hz=duty / wait_s * secret_fraction(bell) if bell else None,
        bell=bell,
        fidelity_spread=qualities,
        waiting_time_s=times,
        makespan_s=wait_s,
        raw_pairs=raw_pairs,
    )
